//! Kinematic motion models: chains of integrators driven by white noise, the same along each axis.

use kalmanac_core::backend::{NoiseParts, check};
use kalmanac_core::nalgebra::{Const, Matrix3, SMatrix, U3};
use kalmanac_core::{Error, Float, LinearMotion, Motion, Noise, Size};
use kalmanac_math::kernel;
use kalmanac_math::pool::{Scratch, tabulate};

use crate::{ContinuousLinear, check_step};

/// `block` down the diagonal of an `N × N` matrix.
#[inline(always)]
fn each_axis<T: Float, const N: usize, const ORDER: usize>(
    block: impl Fn(usize, usize) -> T,
) -> Scratch<T, Const<N>, Const<N>> {
    tabulate(Const, Const, |i, j| {
        if i / ORDER == j / ORDER { block(i % ORDER, j % ORDER) } else { T::zero() }
    })
}

/// The exact step of `ORDER` integrators whose input is white noise, on each axis.
#[inline]
pub(crate) fn integrators<T: Float, const N: usize, const ORDER: usize>(
    density: T,
    dt: f64,
) -> Result<(SMatrix<T, N, N>, Noise<T, Const<N>>), Error> {
    const ROOT_3: f64 = 1.732_050_807_568_877_2;
    const ROOT_5: f64 = 2.236_067_977_499_79;
    // The Cholesky factor of the noise over unit time, by order.
    const ROOTS: [[[f64; 3]; 3]; 3] = [
        [[1.0, 0.0, 0.0], [0.0; 3], [0.0; 3]],
        [[1.0 / ROOT_3, 0.0, 0.0], [ROOT_3 / 2.0, 0.5, 0.0], [0.0; 3]],
        [
            [ROOT_5 / 10.0, 0.0, 0.0],
            [ROOT_5 / 4.0, ROOT_3 / 12.0, 0.0],
            [ROOT_5 / 3.0, 1.0 / ROOT_3, 1.0 / 3.0],
        ],
    ];
    const INVERSES: [f64; 5] = [1.0, 1.0 / 2.0, 1.0 / 3.0, 1.0 / 4.0, 1.0 / 5.0];
    check_step(dt)?;
    let dt = T::of(dt);
    let (powers, per_factorial) = ([T::one(), dt, dt * dt], [T::one(), T::one(), T::of(0.5)]);
    // How component `i` grows from a unit kick to the last.
    let reach = |i: usize| powers[ORDER - 1 - i] * per_factorial[ORDER - 1 - i];
    let transition = each_axis::<T, N, ORDER>(|i, j| {
        if j >= i { powers[j - i] * per_factorial[j - i] } else { T::zero() }
    });
    let covariance = each_axis::<T, N, ORDER>(|i, j| {
        reach(i) * reach(j) * (density * dt) * T::of(INVERSES[2 * ORDER - 2 - i - j])
    });
    let deviation = kernel::root(density * dt);
    let factor = each_axis::<T, N, ORDER>(|i, j| {
        powers[ORDER - 1 - i] * deviation * T::of(ROOTS[ORDER - 1][i][j])
    });
    check::finite(
        "the process noise over this time step",
        &[covariance[(0, 0)], transition[(0, ORDER - 1)]],
    )?;
    Ok((transition.0, Noise::from_parts(covariance, factor)))
}

macro_rules! axes {
    (
        $name:ident, [$line:literal, $planar:literal, $spatial:literal],
        $errors:literal, ($($parameter:ident),*)
    ) => {
        axes!(@one $name, $line, line, "The model on one axis.", $errors, $($parameter),*);
        axes!(@one $name, $planar, planar, "The model on x and y.", $errors, $($parameter),*);
        axes!(@one $name, $spatial, spatial, "The model on x, y and z.", $errors, $($parameter),*);
    };
    (
        @one $name:ident, $size:literal, $constructor:ident,
        $summary:literal, $errors:literal, $($parameter:ident),*
    ) => {
        impl<T: Float> $name<T, Const<$size>> {
            #[doc = concat!($summary, "\n\n# Errors\n", $errors)]
            pub fn $constructor($($parameter: T),*) -> Result<Self, Error> {
                Self::new($($parameter),*)
            }
        }
    };
}

macro_rules! white_noise_model {
    ($(#[$doc:meta])* $name:ident, $order:literal, $sizes:tt) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub struct $name<T: Float, N: Size> {
            density: T,
            states: N,
        }

        axes!($name, $sizes, "If `density` is negative or not finite.", (density));

        impl<T: Float, const N: usize> $name<T, Const<N>> {
            fn new(density: T) -> Result<Self, Error> {
                check::non_negative("the noise density", density)?;
                Ok(Self { density, states: Const })
            }

            /// The exact motion over `dt`.
            ///
            /// # Errors
            /// If `dt` is negative or not finite.
            #[inline]
            pub fn over(&self, dt: f64) -> Result<LinearMotion<T, Const<N>>, Error> {
                let (transition, noise) = integrators::<T, N, $order>(self.density, dt)?;
                Motion::linear(transition, noise)
            }
        }
    };
}

white_noise_model! {
    /// A random walk, with the state `[x, y, z]` or its first axes. Each coordinate gains variance
    /// `density` per unit of time. `N` is the number of states.
    RandomWalk, 1, [1, 2, 3]
}

white_noise_model! {
    /// The constant-velocity model, with the state `[x, vx, y, vy, z, vz]` or its first axes. Each
    /// velocity gains variance `density` per unit of time. `N` is the number of states.
    ConstantVelocity, 2, [2, 4, 6]
}

white_noise_model! {
    /// The constant-acceleration model, with the state `[x, vx, ax, y, vy, ay, z, vz, az]` or its
    /// first axes. Each acceleration gains variance `density` per unit of time. `N` is the number
    /// of states.
    ConstantAcceleration, 3, [3, 6, 9]
}

/// Singer's model of a manoeuvring target, with the state `[x, vx, ax, y, vy, ay, z, vz, az]` or
/// its first axes. Each acceleration has standard deviation `std_dev` and decays with
/// `time_constant`. `N` is the number of states.
#[derive(Clone, Debug, PartialEq)]
pub struct Singer<T: Float, N: Size> {
    axis: ContinuousLinear<T, U3>,
    states: N,
}

axes!(
    Singer,
    [3, 6, 9],
    "If `std_dev` is negative or `time_constant` is not positive.",
    (std_dev, time_constant)
);

impl<T: Float, const N: usize> Singer<T, Const<N>> {
    fn new(std_dev: T, time_constant: T) -> Result<Self, Error> {
        check::non_negative("the standard deviation of the acceleration", std_dev)?;
        check::positive("the time constant", time_constant)?;
        let (zero, one, rate) = (T::zero(), T::one(), time_constant.recip());
        let drift = Matrix3::new(zero, one, zero, zero, zero, one, zero, zero, -rate);
        let density = Noise::from_variances([zero, zero, (rate + rate) * std_dev * std_dev])?;
        Ok(Self { axis: ContinuousLinear::new(drift, &density)?, states: Const })
    }

    /// The exact motion over `dt`.
    ///
    /// # Errors
    /// If `dt` is negative or not finite.
    pub fn over(&self, dt: f64) -> Result<LinearMotion<T, Const<N>>, Error> {
        let axis = self.axis.over(dt)?;
        let spread = |block: Matrix3<T>| each_axis::<T, N, 3>(|i, j| block[(i, j)]);
        let transition = spread(*axis.function().matrix()).0;
        Motion::linear(
            transition,
            Noise::from_parts(spread(axis.noise().covariance()), spread(axis.noise().factor())),
        )
    }
}
