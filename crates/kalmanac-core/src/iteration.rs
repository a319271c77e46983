//! Gauss-Newton iteration with step halving, its settings, and its reasons for stopping.

use core::fmt;

use kalmanac_math::Float;

use crate::check;
use crate::error::Error;
use crate::tolerance::ROUNDED_COST;

/// The stopping rule of an iteration: a limit on the count, and a tolerance. By default it stops
/// after 50 iterations, or once the change is below 10⁻⁴.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Iterations {
    limit: usize,
    tolerance: f64,
}

impl Default for Iterations {
    fn default() -> Self {
        Self { limit: 50, tolerance: 1e-4 }
    }
}

impl Iterations {
    /// The highest limit that can be set.
    pub const MAX: usize = 1_000_000;

    /// At most `limit` iterations, and fewer once one changes the result by less than `tolerance`.
    /// For filters and smoothers that is in standard deviations of the estimate.
    ///
    /// # Errors
    /// If `limit` is zero or above [`MAX`](Self::MAX), or `tolerance` is negative or not finite.
    pub fn new(limit: usize, tolerance: f64) -> Result<Self, Error> {
        check::count("the limit on iterations", limit, Self::MAX)?;
        check::non_negative("the tolerance", tolerance)?;
        Ok(Self { limit, tolerance })
    }

    /// The settings of an internal iteration whose result must not depend on its starting point.
    /// The cost is quadratic in the step, so a step below `√ε` no longer changes it.
    pub(crate) fn thorough<T: Float>() -> Self {
        Self { limit: 200, tolerance: libm::sqrt(T::EPSILON) }
    }

    /// The maximum number of iterations.
    pub fn limit(&self) -> usize {
        self.limit
    }

    /// The change below which the iteration counts as converged.
    pub fn tolerance(&self) -> f64 {
        self.tolerance
    }
}

/// Why an iteration stopped. In every case the result is the best that it reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Stop {
    /// The change fell below the tolerance.
    Converged,
    /// The limit on the number of iterations was reached.
    Limit,
    /// No step, however short, was an improvement.
    Stalled,
    /// A variance being learnt fell towards zero, where the likelihood has no maximum.
    Collapsed,
    /// The progress callback asked to stop.
    Cancelled,
    /// A fit was improving only slightly, and stopped without the costly test that it is at a
    /// maximum.
    Slowed,
}

/// How many iterations ran, and why they stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Convergence {
    /// How many iterations ran.
    pub iterations: usize,
    /// Why the iteration stopped.
    pub stop: Stop,
}

/// The report of an iteration that ran this many times, and then stopped.
pub fn stopped(iterations: usize, stop: Stop) -> Convergence {
    Convergence { iterations, stop }
}

impl fmt::Display for Convergence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reason = match self.stop {
            Stop::Converged => "converged",
            Stop::Limit => "had not converged",
            Stop::Stalled => "could improve no further",
            Stop::Collapsed => "stopped because a variance collapsed",
            Stop::Cancelled => "was cancelled",
            Stop::Slowed => "had slowed to a crawl, perhaps short of a maximum,",
        };
        write!(
            f,
            "{reason} after {} iteration{}",
            self.iterations,
            if self.iterations == 1 { "" } else { "s" }
        )
    }
}

/// A least-squares problem that is solved by linearising it again and again.
pub trait Descent<T: Float> {
    /// The solution of one linearisation.
    type Proposal;

    /// Linearises about the current estimate, and solves.
    fn propose(&self) -> Result<Self::Proposal, Error>;

    /// The squared length of the proposed step, in standard deviations.
    fn length_squared(&self, proposal: &Self::Proposal) -> Result<T, Error>;

    /// The cost after `fraction` of the step, or `None` if singular noise leaves it undefined.
    fn cost(&self, proposal: &Self::Proposal, fraction: T) -> Result<Option<T>, Error>;

    /// Takes `fraction` of the step, and the proposal's uncertainty.
    fn accept(&mut self, proposal: Self::Proposal, fraction: T) -> Result<(), Error>;
}

/// Gauss-Newton steps, each halved until it does not raise the cost.
pub fn descend<T: Float>(
    problem: &mut impl Descent<T>,
    settings: Iterations,
) -> Result<Convergence, Error> {
    const HALVINGS: i32 = 20;
    for iterations in 1..=settings.limit {
        let proposal = problem.propose()?;
        let length = problem.length_squared(&proposal)?;
        // The first step can be zero while the covariance that sigma points use still changes.
        if iterations > 1 && length <= T::of(settings.tolerance * settings.tolerance) {
            problem.accept(proposal, T::one())?;
            return Ok(Convergence { iterations, stop: Stop::Converged });
        }
        let fraction = match problem.cost(&proposal, T::zero())? {
            None => Some(T::one()),
            Some(cost) => {
                // Near the optimum the true change is below the rounding of the cost.
                let ceiling = cost + (cost + T::one()) * T::of(ROUNDED_COST * T::EPSILON);
                let mut fractions = (0..HALVINGS).map(|halvings| T::of(0.5).powi(halvings));
                fractions.find(|&fraction| {
                    matches!(problem.cost(&proposal, fraction), Ok(Some(cost)) if cost <= ceiling)
                })
            }
        };
        problem.accept(proposal, fraction.unwrap_or(T::zero()))?;
        if fraction.is_none() && iterations > 1 {
            return Ok(Convergence { iterations, stop: Stop::Stalled });
        }
    }
    Ok(Convergence { iterations: settings.limit, stop: Stop::Limit })
}
