//! Down-weighting outliers.

use kalmanac_math::kernel::{self, Mask, Shared, plain};
use kalmanac_math::pool::{Scratch, filled, tabulate};
use kalmanac_math::tolerance::{DIVISIBLE, LEAST_KEPT_VARIANCE};
use kalmanac_math::{Float, Size, Vector};
use nalgebra::U1;

use crate::belief::{Belief, Form};
use crate::check;
use crate::error::Error;
use crate::filter::GaussianFilter;
use crate::integral::{Context, Integrand, Joint, Moments};
use crate::model::{Function, Noise};
use crate::step::{Around, Independent, Innovation, LinearReading, Loss, Request, Stack, Wrappers};

/// A filter wrapper that down-weights outliers, by treating the sensor noise as heavy-tailed.
///
/// It inflates the variance of each whitened component of the noise, by iteratively reweighted
/// least squares, until the mean is the most probable state. Unlike a gate it never ignores a
/// reading, so a filter that has drifted can still recover. A component with no noise is taken as
/// exact.
///
/// Under Student's t the posterior can have several peaks, as when either the reading or the
/// prediction could be the one that is wrong. The search starts from both the plain update and the
/// prediction, tries each component as an outlier and as a good value, and takes the highest peak
/// that it finds.
///
/// The innovation that it returns is the unweighted one, except for its
/// [`counted_log_likelihood`](Innovation::counted_log_likelihood). If one `Robust` is inside
/// another, each component takes the loss that inflates its noise more.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Robust<A> {
    filter: A,
    loss: Loss,
}

impl<A> Robust<A> {
    /// Wraps `filter` with Huber's loss, under which the influence of a component stops growing
    /// past `threshold` standard deviations of the sensor noise. A threshold of 1.345 keeps 95% of
    /// the efficiency on Gaussian noise.
    ///
    /// # Errors
    /// If `threshold` is not positive.
    pub fn huber(filter: A, threshold: f64) -> Result<Self, Error> {
        check::positive("the Huber threshold", threshold)?;
        Ok(Self { filter, loss: Loss::Huber(threshold) })
    }

    /// Wraps `filter` with Student's t noise, under which the influence of a far outlier falls back
    /// to zero. A usual choice of `degrees_of_freedom` is 4.
    ///
    /// # Errors
    /// If `degrees_of_freedom` is not positive.
    pub fn student_t(filter: A, degrees_of_freedom: f64) -> Result<Self, Error> {
        check::positive("the degrees of freedom", degrees_of_freedom)?;
        Ok(Self { filter, loss: Loss::StudentT(degrees_of_freedom) })
    }
}

impl<T: Float, G: Function<T>, A: GaussianFilter<T, G>> GaussianFilter<T, G> for Robust<A> {
    #[inline(always)]
    fn moments(
        &self,
        integrand: &Integrand<'_, T, G, impl Context>,
    ) -> Result<impl Moments<T, G>, Error> {
        self.filter.moments(integrand)
    }

    #[inline(always)]
    fn wrappers(&self) -> impl Wrappers {
        Around::<false, _>(Request::Reweigh(self.loss), self.filter.wrappers())
    }
}

/// An update, under whatever losses the stack has.
pub struct Weighed<T: Float, N: Size, M: Size, F: Form> {
    /// The posterior.
    pub errors: Belief<T, N, F>,
    pub innovation: Innovation<T, M>,
    /// By how much the deviation of each independent component of the noise was widened.
    pub widths: Scratch<T, M>,
}

/// Conditions `prior`, whose mean is zero, on `line`.
pub fn weigh<T: Float, N: Size, M: Size, F: Form>(
    stack: &impl Stack,
    prior: &Belief<T, N, F>,
    line: LinearReading<'_, T, N, M>,
) -> Result<Weighed<T, N, M, F>, Error> {
    let (errors, mut innovation) = stack.condition(prior, line)?;
    let size = line.residual.shape_generic().0;
    let unweighted = filled(size, U1, T::one());
    if losses(stack).next().is_none() || size.value() == 0 {
        return Ok(Weighed { errors, innovation, widths: unweighted });
    }
    let floors = tabulate(size, U1, |i, _| innovation.pivot(i) * DIVISIBLE.get::<T>().powi(2));
    let search = Search { stack, prior, rows: line.independent(), mask: line.mask, floors };
    let mut best = search.climb(unweighted)?;
    // With one component, the first search has already compared both peaks.
    if size.value() > 1 && losses(stack).any(Loss::has_modes) {
        let other = search.climb(search.widths(&search.errors(prior)))?;
        best = if search.cost(&other) < search.cost(&best) { other } else { best };
    }
    innovation.count_as(search.log_likelihood(&best));
    Ok(Weighed { innovation, ..best })
}

/// For a robust filter, the function from a standardised error to the factor that multiplies the
/// standard deviation of its noise. It is `None` for any other filter.
pub fn widening<T: Float, G: Function<T>>(
    filter: &impl GaussianFilter<T, G>,
) -> Option<impl Fn(T) -> T> {
    let stack = filter.wrappers();
    let is_robust = losses(&stack).next().is_some();
    is_robust.then_some(move |error| {
        losses(&stack).map(|loss| loss.width(error)).fold(T::zero(), T::max)
    })
}

/// The share of a `width` that noise of this `variance` can take before it overflows.
fn room<T: Float>(variance: T, width: T) -> T {
    let (deviation, most) = (kernel::root(variance) * width, T::of(T::MIN_POSITIVE).sqrt().recip());
    if deviation > most { most / deviation } else { T::one() }
}

/// The noise of `rows` with its deviations multiplied by `widths`, and the residual. Where a
/// variance would overflow it is capped, and the residual is shrunk to have the same effect.
pub fn widened<T: Float, N: Size, M: Size>(
    rows: &Independent<T, N, M>,
    widths: &Vector<T, M>,
) -> (Noise<T, M>, Scratch<T, M>) {
    let size = widths.shape_generic().0;
    let room = tabulate(size, U1, |i, _| room(rows.variances[i], widths[i]));
    let variance = |i, _| rows.variances[i] * (widths[i] * room[i]) * (widths[i] * room[i]);
    let residual = tabulate(size, U1, |i, _| rows.residual[i] * room[i] * room[i]);
    (Noise::independent(tabulate(size, U1, variance)), residual)
}

fn losses(stack: &impl Stack) -> impl Iterator<Item = Loss> {
    stack.requests().filter_map(|request| match request {
        Request::Reweigh(loss) => Some(loss),
        _ => None,
    })
}

/// Iteratively reweighted least squares, in units of the noise of each independent component.
struct Search<'a, S, T: Float, N: Size, M: Size, F: Form> {
    stack: &'a S,
    prior: &'a Belief<T, N, F>,
    rows: Independent<T, N, M>,
    mask: Mask<'a>,
    /// Noise of less variance than this is lost in the rounding of the innovation.
    floors: Scratch<T, M>,
}

impl<S: Stack, T: Float, N: Size, M: Size, F: Form> Search<'_, S, T, N, M, F> {
    const ROUNDS: usize = 100;

    fn each(&self, entry: impl Fn(usize) -> T) -> Scratch<T, M> {
        tabulate(self.rows.residual.shape_generic().0, U1, |i, _| entry(i))
    }

    /// Whether a component was read, and has noise to widen.
    fn is_noisy(&self, i: usize) -> bool {
        !self.mask.skips(i) && self.rows.variances[i] > self.floors[i]
    }

    /// The error of each component if the state is the mean of `belief`.
    fn errors(&self, belief: &Belief<T, N, F>) -> Scratch<T, M> {
        let Independent { jacobian, residual, variances } = &self.rows;
        let left = kernel::subtract_product(Shared, residual, jacobian, plain(belief.mean()));
        self.each(|i| if self.is_noisy(i) { left[i] / variances[i].sqrt() } else { T::zero() })
    }

    /// The loss that widens most at `error`.
    fn loss(&self, error: T) -> Loss {
        let wider = |a: Loss, b: Loss| if b.width(error) > a.width(error) { b } else { a };
        losses(self.stack).reduce(wider).unwrap_or(Loss::Huber(f64::MAX))
    }

    fn widths(&self, errors: &Vector<T, M>) -> Scratch<T, M> {
        self.each(
            |i| if self.is_noisy(i) { self.loss(errors[i]).width(errors[i]) } else { T::one() },
        )
    }

    /// The update with the noise widened.
    fn update(&self, widths: Scratch<T, M>) -> Result<Weighed<T, N, M, F>, Error> {
        let (noise, residual) = widened(&self.rows, &widths);
        let joint = Joint { noise: Some(&noise), ..Joint::linear(&self.rows.jacobian) };
        let line = LinearReading { joint, mask: self.mask, residual: &residual };
        let (errors, innovation) = self.stack.condition(self.prior, line)?;
        Ok(Weighed { errors, innovation, widths })
    }

    /// The variance of each component's fitted value.
    fn fitted_variances(&self, trial: &Weighed<T, N, M, F>) -> Scratch<T, M> {
        let fitted =
            kernel::product(Shared, &self.rows.jacobian, plain(&trial.errors.finite_root()));
        kernel::row_squares(&fitted)
    }

    /// The best width for each component, if the others keep theirs.
    ///
    /// Let `ℓ` be the leverage of a component: the weight of its own reading in its fitted value.
    /// Without that reading, it would have the residual `e / (1 - ℓ)` from a prediction of variance
    /// `w² ℓ / (1 - ℓ)`.
    fn best_widths(&self, trial: &Weighed<T, N, M, F>, errors: &Vector<T, M>) -> Scratch<T, M> {
        let (fitted, plain) = (self.fitted_variances(trial), self.widths(errors));
        self.each(|i| {
            let (variance, width) = (fitted[i] / self.rows.variances[i], trial.widths[i]);
            let rest = T::one() - variance / width / width;
            if !(self.is_noisy(i) && rest > LEAST_KEPT_VARIANCE.get()) {
                return plain[i];
            }
            let best = |loss: Loss| loss.width(loss.likeliest(errors[i] / rest, variance / rest));
            losses(self.stack).map(best).fold(T::zero(), T::max)
        })
    }

    /// Reweights from `widths` until they settle. Each round, the component that is furthest from
    /// its best width goes straight there, which can carry it from one peak to another.
    fn climb(&self, widths: Scratch<T, M>) -> Result<Weighed<T, N, M, F>, Error> {
        let mut trial = self.update(widths)?;
        for _ in 0..Self::ROUNDS {
            let errors = self.errors(&trial.errors);
            let best = self.best_widths(&trial, &errors);
            let gap = |i: usize| (best[i] / trial.widths[i]).ln().abs();
            let lead =
                (0..best.nrows()).fold(0, |lead, i| if gap(i) > gap(lead) { i } else { lead });
            if gap(lead) <= T::of(T::EPSILON).sqrt() {
                break;
            }
            // After a leap, the errors of the others are out of date.
            let mut widths = if gap(lead) < T::one() { self.widths(&errors) } else { trial.widths };
            widths[lead] = best[lead];
            trial = self.update(widths)?;
        }
        Ok(trial)
    }

    /// Minus the log of the posterior density at the mean of `trial`, but for a constant.
    fn cost(&self, trial: &Weighed<T, N, M, F>) -> T {
        let prior = self.prior.ruler()(trial.errors.mean()) * T::of(0.5);
        self.errors(&trial.errors)
            .iter()
            .fold(prior, |sum, &error| sum + self.loss(error).cost(error))
    }

    /// The approximate log-likelihood under heavy-tailed noise.
    ///
    /// It is the Gaussian one under the widened noise, with each component's Gaussian density at
    /// its error replaced by the density of its loss. That is exact if the state is known. The
    /// change in the density's peak is weighted by one minus the component's leverage, which also
    /// makes it exact if the noise is negligible, and independent of the order of the components.
    fn log_likelihood(&self, trial: &Weighed<T, N, M, F>) -> T {
        let (errors, fitted) = (self.errors(&trial.errors), self.fitted_variances(trial));
        let counts = |&i: &usize| self.is_noisy(i) && trial.innovation.is_observed(i);
        let exchange = |i: usize| {
            let (loss, room) =
                (self.loss(errors[i]), room(self.rows.variances[i], trial.widths[i]));
            let (width, narrowest) = (trial.widths[i] * room, loss.width(T::zero()));
            let share =
                (T::one() - fitted[i] / self.rows.variances[i] / width / width).max(T::zero());
            let gaussian = (errors[i] * room / trial.widths[i]).powi(2) * T::of(0.5);
            (width / narrowest).ln() + gaussian - loss.cost(errors[i])
                + share * (T::of(loss.peak()) + narrowest.ln())
        };
        (0..errors.nrows())
            .filter(counts)
            .map(exchange)
            .fold(trial.innovation.log_likelihood(), |a, b| a + b)
    }
}
