//! Steps against the textbook filter in `f64`, at any size, and steps that take the rare paths.

use core::hint::black_box;

use kalmanac::prelude::*;

fn dense<const R: usize, const C: usize>(seed: usize) -> SMatrix<f32, R, C> {
    let entry = |i: usize, j: usize| ((seed + 3 * i * i + 7 * j + i * j * j) % 17) as f32;
    black_box(SMatrix::from_fn(|i, j| entry(i, j) / 16.0 - 0.5))
}

fn definite<const N: usize>(seed: usize) -> SMatrix<f32, N, N> {
    dense::<N, N>(seed) * dense::<N, N>(seed).transpose() + SMatrix::identity()
}

/// Whether three steps on dense matrices give what the textbook's lines do.
#[inline(never)]
pub fn matches_the_textbook<F: Form, const N: usize, const M: usize>(
    filter: impl GaussianFilter<f32, LinearMap<f32, Const<N>, Const<N>>>
    + GaussianFilter<f32, LinearMap<f32, Const<M>, Const<N>>>,
) -> Result<bool, Error> {
    let (f, h, q, r) = (dense::<N, N>(1), dense::<M, N>(2), definite::<N>(3), definite::<M>(4));
    let (motion, sensor) = (Motion::linear(f, Noise::new(q)?)?, Sensor::linear(h, Noise::new(r)?)?);
    let mut belief = Belief::<f32, _, F>::new(dense::<N, 1>(5), definite::<N>(6))?;

    let (f, h, q, r) = (f.cast::<f64>(), h.cast::<f64>(), q.cast::<f64>(), r.cast::<f64>());
    let (mut x, mut p) = (belief.mean().cast::<f64>(), definite::<N>(6).cast::<f64>());
    for reading in [7, 8, 9].map(dense::<M, 1>) {
        filter.predict(&mut belief, &motion)?;
        filter.update(&mut belief, &sensor, &reading)?;

        (x, p) = (f * x, f * p * f.transpose() + q);
        let Some(inverse) = (h * p * h.transpose() + r).try_inverse() else { return Ok(false) };
        let gain = p * h.transpose() * inverse;
        (x, p) = (x + gain * (reading.cast() - h * x), p - gain * h * p);
    }
    Ok((belief.mean().cast() - x).amax() < 1e-5 * p.amax().sqrt()
        && (belief.covariance().cast() - p).amax() < 1e-5 * p.amax())
}

/// Whether the steps that need most stack on a covariance give their closed forms. Each reading is
/// of state 0.
#[inline(never)]
pub fn takes_hard_steps<F: Form, const N: usize, const M: usize>() -> Result<bool, Error> {
    let first = |i: usize, j: usize| if i < 2 && j == 0 { 1.0 } else { 0.0 };
    let reading = |first: f32, second: Option<f32>| {
        core::array::from_fn::<_, M, _>(|i| [Some(first), second].get(i).copied().flatten())
    };
    let is_at = |belief: &Belief<f32, Const<N>, F>, mean: f32, variance: f32| {
        (belief.mean()[0] - mean).abs() < 1e-3
            && (belief.covariance()[(0, 0)] - variance).abs() <= 1e-3 * variance
    };

    let mut right = true;
    for (noise, reading, mean, variance) in black_box([
        // The short update would cancel, so it is done in Joseph form.
        (1e-6, reading(2.0, None), 2.0, 1e-6),
        // An exact reading goes through the square root.
        (0.0, reading(2.0, None), 2.0, 0.0),
        // Precise readings that disagree are reconciled first.
        (1e-8, reading(1.0, Some(3.0)), 2.0, 5e-9),
    ]) {
        let noise = Noise::from_variances([noise; M])?;
        let sensor = Sensor::linear(SMatrix::<f32, M, N>::from_fn(first), noise)?;
        // Every state is the same one, so the prior is singular.
        let mut belief =
            Belief::<_, _, F>::new(SVector::zeros(), SMatrix::<f32, N, N>::repeat(1.0))?;
        let before = belief.mean()[0];
        right &=
            Kf.update(&mut belief, &sensor, &[f32::NAN; M]).is_err() && is_at(&belief, before, 1.0);
        Kf.update(&mut belief, &sensor, &reading)?;
        right &= is_at(&belief, mean, variance);

        // The difference of two of them has no variance.
        let difference = SMatrix::from_fn(|_, j| [1.0, -1.0].get(j).copied().unwrap_or(0.0));
        Kf.predict(&mut belief, &Motion::linear(difference, Noise::zero(Const::<N>))?)?;
        right &= is_at(&belief, 0.0, 0.0);
    }
    Ok(right)
}
