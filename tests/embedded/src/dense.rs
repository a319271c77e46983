//! Dense filters on the `U D Uᵀ` form, which measure it at three sizes.

use core::hint::black_box;

use kalmanac::prelude::*;

use crate::world::STEPS;

/// A motion that fades, and mixes every state with every other.
#[inline(always)]
pub fn motion<const N: usize>() -> Result<LinearMotion<f32, Const<N>>, Error> {
    let entry =
        |i: usize, j: usize| if i == j { 0.9 } else { 0.01 * (i as f32 - j as f32) / N as f32 };
    Motion::linear(black_box(SMatrix::from_fn(entry)), Noise::from_variances(black_box([0.1; N]))?)
}

/// A sensor that reads some of every state.
#[inline(always)]
pub fn sensor<const M: usize, const N: usize>()
-> Result<LinearSensor<f32, Const<M>, Const<N>>, Error> {
    let entry = |i: usize, j: usize| 1.0 / (1 + (i + 2 * j + M) % 7) as f32;
    Sensor::linear(black_box(SMatrix::from_fn(entry)), Noise::from_variances(black_box([1.0; M]))?)
}

/// Runs a `step` on each of a ramp of readings. Returns whether the first state ends at `expected`,
/// which is from the textbook filter in `f64`.
#[inline(always)]
pub fn follows_a_ramp<const N: usize>(
    expected: f32,
    mut step: impl FnMut(&mut UdGaussian<f32, Const<N>>, f32) -> Result<(), Error>,
) -> Result<bool, Error> {
    let mut belief = UdGaussian::new(SVector::<f32, N>::zeros(), SMatrix::<f32, N, N>::identity())?;
    for k in 0..STEPS {
        step(&mut belief, black_box(k as f32 * 0.01))?;
    }
    Ok((belief.mean()[0] - expected).abs() < 1e-5)
}
