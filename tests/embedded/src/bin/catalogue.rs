//! Each motion of the catalogue over a step that is known only at run time, and its sensors, by
//! autodiff and by sigma points. None of it may link a routine for `f64`.

#![no_std]
#![no_main]

use core::hint::black_box;

use firmware::board::{self, Budget};
use kalmanac::models::{
    Gnss, Imu, ImuSample, InvariantNavigation, Navigation, Rk4, Singer, Unicycle,
};
use kalmanac::prelude::*;
use kalmanac::{DimOf, PointOf, Space};

#[cortex_m_rt::entry]
fn main() -> ! {
    board::run("catalogue", check, Budget::ANY)
}

/// A pendulum's rate of change, with its constant in a field.
#[derive(Clone, Copy)]
struct Pendulum(f64);

impl Differentiable for Pendulum {
    type Input = U2;
    type Output = U2;

    fn eval<S: Real>(&self, x: &Vector2<S>) -> Vector2<S> {
        vector![x[1], -x[0].sin() * self.0]
    }
}

/// The functions that libm takes through `f64`, and a turn whose derivative nalgebra loses at zero.
struct Awkward;

impl Differentiable for Awkward {
    type Input = U2;
    type Output = U2;

    fn eval<S: Real>(&self, x: &Vector2<S>) -> Vector2<S> {
        let (a, b) = (x[0], x[1] + 1.0);
        let turned = UnitQuaternion::new(Vector3::z() * a) * Vector3::x();
        vector![turned.y + a.tan() + a.asin() + a.exp2(), b.cbrt() + b.hypot(b).mul_add(b, a.cos())]
    }
}

/// Whether both filters take a narrow belief to about the same place, and that is not the start.
#[inline(never)]
fn agree<X: Space, G: Jacobian<f32, Input = X, Output = X>>(
    start: PointOf<f32, X>,
    motion: &Motion<f32, G>,
) -> Result<bool, Error>
where
    PointOf<f32, X>: kalmanac::Point<Scalar = f32, Space = X>,
{
    let spread = Noise::<_, DimOf<X>>::from_variances(X::dim(&start).vector(|_| 1e-4))?;
    let mut extended = UdGaussian::around(start.clone(), &spread)?;
    let mut unscented = extended.clone();
    Ekf.predict(&mut extended, motion)?;
    black_box(Ukf::default()).predict(&mut unscented, motion)?;
    let (ours, theirs) = (extended.std_devs(), unscented.std_devs());
    let is_close = ours.iter().zip(theirs.iter()).all(|(a, b)| (a - b).abs() < 0.02 * a);
    Ok(is_close && extended.nees(unscented.mean())? < 0.01 && extended.nees(&start)? > 1.0)
}

fn check() -> Result<bool, Error> {
    let (dt, five) = (black_box(0.25), vector![1.0, 2.0, 3.0, -1.0, 0.5]);
    let (nine, zero) = (SVector::<f32, 9>::repeat(1.0), Vector3::zeros());
    let attitude = UnitQuaternion::identity();
    let still =
        Navigation { position: zero, velocity: zero, attitude, accel_bias: zero, gyro_bias: zero };
    let sample = black_box(ImuSample::new(vector![1.0, 0.0, 9.8], vector![0.1, 0.2, 4.0]));
    let imu = Imu::new(1e-4, 1e-7)?;
    let swing = Rk4::new(Pendulum(black_box(9.81)), dt, black_box(4))?;
    let mut right = agree(nine, &ConstantAcceleration::spatial(1e-4)?.over(dt)?)?
        && agree(nine, &Singer::spatial(0.01, 2.0)?.over(dt)?)?
        && agree(five, &CoordinatedTurn::new(1e-4, 1e-4)?.over(dt)?)?
        && agree(zero, &Unicycle::new(1e-4, 1e-4)?.over(dt, black_box(2.0), black_box(9.0))?)?
        && agree(vector![1.0, 0.0], &Motion::new(swing, Noise::zero(U2)))?
        && agree(still, &imu.over(dt, &sample)?)?
        && agree(InvariantNavigation::from(still), &imu.invariant_over(dt, &sample)?)?;

    let radar = sensors::range_bearing(
        U5,
        [0, 2],
        black_box([4.0, 7.0]),
        Noise::from_std_devs([0.1, 0.01])?,
    )?;
    let mut belief = UdGaussian::around(five, &Noise::from_std_devs([0.1; 5])?)?;
    let behind = [5.0, 0.927_295_2 - core::f32::consts::PI];
    right &= Ekf.update(&mut belief, &radar, &behind)?.nis() < 1e-6;
    right &= Gated::per_component(Ukf::default(), 0.99)?
        .update(&mut belief, &radar, &[9.0, behind[1]])?
        .rejected()
        .eq([0]);

    let gnss = Gnss::<Navigation>::new(black_box(Vector3::x()), black_box(Vector3::z()));
    right &= gnss.jacobian(&still)[(1, 8)] == 1.0;
    let slopes = matrix![3.0 + core::f32::consts::LN_2, 0.0; 0.0, 1.0 / 3.0 + 2.0 * core::f32::consts::SQRT_2];
    Ok(right && (Awkward.jacobian(&black_box(Vector2::zeros())) - slopes).norm() < 1e-5)
}
