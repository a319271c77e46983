//! The adjoint of the Kalman filter: a backward recursion that sums up what all later readings say
//! about the present state.
//!
//! For a belief `N(m, P)`, the log-likelihood of the later readings has the gradient `r` with
//! respect to `m`, and `(r rᵀ - N) / 2` with respect to `P`. The smoothed belief is
//! `N(m + P r, P - P N P)`. So one backward recursion serves the smoother and the gradient (de
//! Jong, *Smoothing and interpolation with the state-space model*, 1989; Durbin and Koopman, *Time
//! Series Analysis by State Space Methods*, section 4.4).
//!
//! It divides by nothing but `S`, and costs `n²` for a sparse motion or a short reading. But it
//! subtracts, so it loses digits where later readings say far more than the belief knows.

use kalmanac_core::backend::LinearReading;
use kalmanac_core::nalgebra::{DMatrix, Dyn, U1};
use kalmanac_math::kernel::{self, Ldl, Pattern, Shared, plain, transposed};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::tolerance::SUBTRACTABLE_PIVOT;
use kalmanac_math::{Float, Matrix, Size};

type Dense<T> = Scratch<T, Dyn, Dyn>;

/// The gain of one update, for the reading whitened by a matrix `W` with `W S Wᵀ = I`. Components
/// that were not read are zero throughout.
#[derive(Clone, Debug)]
pub struct Gain<T: Float> {
    /// The factors of `S`.
    factors: Ldl<T, Dyn>,
    /// `Gᵀ`, where `G = W H`.
    jacobian: Dense<T>,
    /// `V = P Gᵀ`. The update took `V Vᵀ` off `P`.
    pub explained: Dense<T>,
    /// The variances of the belief before the update.
    variances: Scratch<T, Dyn>,
    /// Whether a pivot of `S` had few digits to spare.
    pub is_strained: bool,
}

impl<T: Float> Gain<T> {
    /// The gain for the linearised reading `line`, whose Jacobian is with respect to the state,
    /// under the covariance `prior`. It is `None` if `S` is singular.
    pub fn new(prior: &DMatrix<T>, line: LinearReading<'_, T, Dyn, Dyn>) -> Option<Self> {
        let LinearReading { joint, mask, .. } = line;
        let variances = pool::tabulate(Dyn(prior.nrows()), U1, |i, _| prior[(i, i)]);
        let (cross, covariance) = joint.covariances(Shared, prior);
        let floors = (joint.scales(Shared, |j| variances[j]), SUBTRACTABLE_PIVOT.get());
        let (factors, is_strained) = match Ldl::keeping(Shared, covariance.clone(), floors, mask) {
            Some((factors, strain)) => (factors, strain.is_some()),
            None => (Ldl::new(Shared, covariance, mask).ok()?, true),
        };
        let jacobian = whiten(&factors, kernel::transpose(joint.slope.coefficients()));
        let explained = whiten(&factors, cross);
        Some(Self { factors, jacobian, explained, variances, is_strained })
    }

    /// `X Wᵀ`: the whitened form of each row of `residuals`.
    pub fn whiten(&self, residuals: Dense<T>) -> Dense<T> {
        whiten(&self.factors, residuals)
    }

    /// `ln det S`.
    pub fn log_determinant(&self) -> T {
        self.factors.log_determinant()
    }
}

fn whiten<T: Float>(factors: &Ldl<T, Dyn>, mut rows: Dense<T>) -> Dense<T> {
    factors.decorrelate_columns(Shared, &mut rows);
    kernel::scale_columns(Shared, &rows, |j| factors.per_deviation(j))
}

/// `r` and `N`. Series that share their covariances share `N`, and have a row of `r` each.
#[derive(Clone, Debug)]
pub struct Adjoint<T: Float> {
    /// `rᵀ`.
    pub gradient: Dense<T>,
    /// `N`.
    pub curvature: Dense<T>,
    /// The largest `Σ Nⱼⱼ Pⱼⱼ` so far. With the states scaled to unit variance, the rounding error
    /// of `N` is `ε` times this.
    pub magnification: T,
}

/// Intermediate results of a backward step through a reading. The gradient with respect to the
/// sensor's matrices is built from them.
#[derive(Debug)]
pub struct Terms<T: Float> {
    /// `(z - Vᵀ r)ᵀ`: the part of the whitened residual `z` that later readings do not explain.
    pub surprise: Dense<T>,
    /// `N V`.
    pub pulled: Dense<T>,
    /// `I + Vᵀ N V`, the covariance of the surprise.
    pub covariance: Dense<T>,
}

impl<T: Float> Adjoint<T> {
    /// The adjoint after the last reading, which is zero, for this many `series` and `states`.
    pub fn zero(series: usize, states: usize) -> Self {
        let (gradient, curvature) =
            (pool::zeros(Dyn(series), Dyn(states)), pool::zeros(Dyn(states), Dyn(states)));
        Self { gradient, curvature, magnification: T::zero() }
    }

    /// Goes back through a motion, given `Fᵀ`: `r ← Fᵀ r` and `N ← Fᵀ N F`.
    pub fn before_motion(&mut self, transposed: &DMatrix<T>) {
        self.gradient = kernel::times_transpose(Shared, &self.gradient, transposed);
        self.curvature =
            kernel::congruence(Shared, (transposed, Pattern::Dense), &self.curvature, None);
    }

    /// Goes back through a reading whose whitened residuals were the rows of `news`:
    ///
    /// ```text
    /// r ← r + Gᵀ (z - Vᵀ r)        N ← Gᵀ G + (I - V G)ᵀ N (I - V G)
    /// ```
    pub fn before_reading(&mut self, gain: &Gain<T>, news: &DMatrix<T>) -> Terms<T> {
        let Gain { jacobian, explained, variances, is_strained, .. } = gain;
        let surprise = kernel::subtract_product(Shared, news, &self.gradient, plain(explained));
        self.gradient =
            kernel::add_product(Shared, &self.gradient, &surprise, transposed(jacobian));

        let pulled = kernel::product(Shared, &self.curvature, plain(explained));
        let identity = pool::diagonal(Dyn(explained.ncols()), |_| T::one());
        let covariance = kernel::add_symmetric(
            Shared,
            Some(&identity),
            &kernel::transpose(explained),
            plain(&pulled),
        );
        let half = kernel::scale_columns(Shared, &covariance, |_| T::of(0.5));
        let other = kernel::subtract_product(Shared, &pulled, jacobian, plain(&half));
        let later = self.size_beside(variances);
        kernel::subtract_both_ways(&mut self.curvature, jacobian, &other);

        let strain = if *is_strained { T::of(f64::INFINITY) } else { T::zero() };
        self.magnification = self.magnification.max(later + self.size_beside(variances) + strain);
        Terms { surprise, pulled, covariance }
    }

    /// `Σ Nⱼⱼ Pⱼⱼ`, for a belief with these `variances`.
    pub fn size_beside<N: Size>(&self, variances: &Matrix<T, N, U1>) -> T {
        let terms = variances.iter().zip(0..).map(|(&it, j)| it * self.curvature[(j, j)].abs());
        terms.fold(T::zero(), |sum, term| sum + term)
    }
}
