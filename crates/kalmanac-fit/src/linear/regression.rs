//! The ordinary filter, with the states that have no prior as the coefficients `δ` of a regression.
//!
//! The filter runs as if `δ` were zero. Beside it go the slopes `D` of its mean by `δ`, and the
//! least-squares problem that its residuals pose for `δ` (de Jong, *The diffuse Kalman filter*,
//! 1991):
//!
//! ```text
//! D ← F D            D ← D - K H D            H D δ = v + N(0, S)
//! ```
//!
//! Further coefficients `β` may be read directly, as `xᵀβ`. Their slopes start at zero.
//!
//! Its cost is quadratic in the states of a sparse model. But it cannot tell rounding from a
//! regressor, nor take an exact reading of `δ`, as the cubic
//! [`Augmented`](kalmanac_smooth::backend::Augmented) filter can. So the caller must check the
//! result.

use kalmanac_core::backend::{BeliefParts, LinearReading, Observation};
use kalmanac_core::nalgebra::{DMatrix, Dyn};
use kalmanac_core::{Error, FilterExt, Float, Gaussian, LinearMotion, LinearSensor, Size};
use kalmanac_kf::Kf;
use kalmanac_math::evidence::InformationArray;
use kalmanac_math::kernel::{self, Shared, transposed};
use kalmanac_math::pool::{self, Scratch, dynamic, resized};
use kalmanac_smooth::backend::Gain;

use crate::Likelihood;
use crate::diffuse::joint_of;
use crate::tolerance::FADED_COEFFICIENT;

/// The filter for a `δ` of zero, and what its readings say of `δ`.
#[derive(Debug)]
pub struct Regression<T: Float, N: Size> {
    /// The belief of the filter for `δ = 0`.
    pub belief: Gaussian<T, N>,
    /// The mean's dependence on `δ`, and the evidence on `δ`.
    pub coefficients: Coefficients<T>,
}

/// All that concerns `δ`.
#[derive(Debug)]
pub struct Coefficients<T: Float> {
    /// `Dᵀ`.
    pub slopes: Scratch<T, Dyn, Dyn>,
    /// The least-squares problem.
    pub evidence: InformationArray<T, Dyn>,
    /// The likelihood, but for the integral over `δ`.
    pub likelihood: Likelihood<T>,
    /// The sum of the squares of the whitened residuals, and what `δ` leaves of that.
    squares: (T, T),
}

/// What a reading did.
#[derive(Debug)]
pub struct Read<T: Float> {
    /// The filter's gain.
    pub gain: Gain<T>,
    /// The whitened residual, and below it its slope by each coefficient.
    pub news: Scratch<T, Dyn, Dyn>,
    /// The least ratio of a component's noise to its innovation, both as standard deviations.
    pub noise_share: T,
}

impl<T: Float, N: Size> Regression<T, N> {
    /// A filter from `prior`, in which the `unknown` states must have no variance. `δ` is those
    /// states, followed by the coefficients of this many `regressors`.
    pub fn new(prior: &Gaussian<T, N>, unknown: &[usize], regressors: usize) -> Self {
        let (n, d) = (Dyn(prior.size().value()), Dyn(unknown.len() + regressors));
        let coefficients = Coefficients {
            slopes: pool::tabulate(d, n, |k, i| T::of(f64::from(unknown.get(k) == Some(&i)))),
            evidence: InformationArray::none(d),
            likelihood: Likelihood::default(),
            squares: (T::zero(), T::zero()),
        };
        Self { belief: prior.clone(), coefficients }
    }

    /// Moves the belief and the slopes.
    pub fn predict(&mut self, motion: &LinearMotion<T, N>) -> Result<(), Error> {
        Kf.predict(&mut self.belief, motion)?;
        let (slopes, transition) = (&mut self.coefficients.slopes, motion.function().matrix());
        *slopes = kernel::times_transpose(Shared, slopes, &dynamic(transition));
        Ok(())
    }

    /// Updates with a `reading`, whose first component also reads the `regressors`. It returns
    /// `None` if nothing was read.
    pub fn update<M: Size>(
        &mut self,
        sensor: &LinearSensor<T, M, N>,
        reading: &Observation<T, M>,
        regressors: &[T],
    ) -> Result<Option<Read<T>>, Error> {
        let prior = dynamic(self.belief.uncertainty());
        let innovation = Kf.update(&mut self.belief, sensor, reading)?;
        let (count, residual) = (innovation.degrees_of_freedom(), &resized(innovation.residual()));
        if count == 0 {
            return Ok(None);
        }
        joint_of(sensor.function(), sensor.noise()).resized(|joint| {
            let line = LinearReading { joint, mask: reading.mask(), residual };
            self.coefficients.update(&prior, (line, regressors), count).map(Some)
        })
    }
}

impl<T: Float> Coefficients<T> {
    /// Takes a `line` with `count` components, under the covariance `prior`.
    fn update(
        &mut self,
        prior: &DMatrix<T>,
        (line, regressors): (LinearReading<'_, T, Dyn, Dyn>, &[T]),
        count: usize,
    ) -> Result<Read<T>, Error> {
        let gain = Gain::new(prior, line).ok_or(Error::SingularInnovation { component: 0 })?;
        let mut read =
            kernel::times_transpose(Shared, &self.slopes, line.joint.slope.coefficients());
        let (d, m) = read.shape_generic();
        (d.0 - regressors.len()..).zip(regressors).for_each(|(k, &x)| read[(k, 0)] += x);
        let news = gain.whiten(pool::tabulate(Dyn(1 + d.0), m, |row, i| match row {
            0 => line.residual[i],
            _ => -read[(row - 1, i)],
        }));
        let by_coefficients = pool::tabulate(d, m, |k, i| news[(k + 1, i)]);
        let explained = transposed(&gain.explained);
        self.slopes = kernel::add_product(Shared, &self.slopes, &by_coefficients, explained);
        for slope in self.slopes.as_mut_slice() {
            *slope = if slope.abs() < T::of(FADED_COEFFICIENT) { T::zero() } else { *slope };
        }

        let (mut left, mut noise_share) = (T::zero(), T::one());
        for i in 0..m.0 {
            let leftover = self.evidence.add(|k| -news[(k + 1, i)], news[(0, i)]);
            left += leftover.misfit.powi(2);
            noise_share = noise_share.min(leftover.noise_share);
            self.squares.0 += news[(0, i)].powi(2);
        }
        self.squares.1 += left;
        let constant = T::two_pi().ln() * T::of(count as f64);
        let log = -(constant + gain.log_determinant() + left) * T::of(0.5);
        self.likelihood = self.likelihood.and(Likelihood::of(log, count));
        Ok(Read { gain, news, noise_share })
    }

    /// How many times longer the residuals were than what `δ` leaves of them. That magnifies their
    /// rounding.
    pub fn magnification(&self) -> T {
        (self.squares.0 / (self.squares.1 + T::of(self.likelihood.readings().max(1) as f64))).sqrt()
    }
}
