//! Mixtures of Gaussians, and probabilities kept as logarithms.

use kalmanac_math::Float;
use kalmanac_math::kernel::{self, Shared, plain};

use crate::belief::{Belief, BeliefParts, Form};
use crate::check;
use crate::error::Error;
use crate::model::Remainder;
use crate::space::{Space, check_layout, transport_back};

/// `ln Σ exp(term)`, without underflow.
pub fn log_sum<T: Float>(scales: impl Iterator<Item = T> + Clone) -> T {
    let never = T::of(f64::NEG_INFINITY);
    let peak = scales.clone().fold(never, T::max);
    if peak == never {
        never
    } else {
        peak + scales
            .filter(|term| *term > never)
            .fold(T::zero(), |sum, term| sum + (term - peak).exp())
            .ln()
    }
}

/// Bayes' rule on logarithms: replaces each likelihood by its posterior probability, and returns
/// the likelihood of the mixture.
///
/// The largest log-likelihood is subtracted first, so that adding a very negative one does not
/// round away the `prior`.
pub fn weigh<T: Float>(likelihoods: &mut [T], prior: impl Fn(usize) -> T) -> Result<T, Error> {
    let never = T::of(f64::NEG_INFINITY);
    let possible = (0..likelihoods.len()).filter(|&i| prior(i) > never);
    let peak = possible.map(|i| likelihoods[i]).fold(never, T::max);
    if !peak.is_finite() || likelihoods.iter().any(|value| value.to_f64().is_nan()) {
        return Err(Error::Impossible);
    }
    for (i, value) in likelihoods.iter_mut().enumerate() {
        *value = *value - peak + prior(i);
    }
    let rest = log_sum(likelihoods.iter().copied());
    likelihoods.iter_mut().for_each(|value| *value -= rest);
    Ok(peak + rest)
}

/// The Gaussian with the mean and covariance of a mixture, where `log_weight(i)` goes with
/// `beliefs[i]` and the weights sum to one. A square root stays a square root.
pub fn merge<T: Float, X: Space, F: Form>(
    beliefs: &[Belief<T, X, F>],
    log_weight: impl Fn(usize) -> T,
) -> Result<Belief<T, X, F>, Error> {
    combine(beliefs, log_weight, true)
}

/// The mean that [`merge`] gives, with the average of the covariances: it leaves out how far apart
/// the means are.
pub fn average<T: Float, X: Space, F: Form>(
    beliefs: &[Belief<T, X, F>],
    log_weight: impl Fn(usize) -> T,
) -> Result<Belief<T, X, F>, Error> {
    combine(beliefs, log_weight, false)
}

fn combine<T: Float, X: Space, F: Form>(
    beliefs: &[Belief<T, X, F>],
    log_weight: impl Fn(usize) -> T,
    with_offsets: bool,
) -> Result<Belief<T, X, F>, Error> {
    let parts = beliefs
        .iter()
        .enumerate()
        .map(|(i, belief)| (log_weight(i).exp(), belief))
        .filter(|(weight, _)| *weight > T::zero());
    let (_, heaviest) = parts
        .clone()
        .reduce(|best, next| if next.0 > best.0 { next } else { best })
        .ok_or(Error::Impossible)?;
    // Dual numbers can be equal and still differ in their derivatives.
    if parts.clone().count() == 1 || T::NATIVE && parts.clone().all(|part| part.1 == heaviest) {
        return Ok(heaviest.clone());
    }
    parts.clone().try_for_each(|(_, belief)| {
        check_layout::<T, X>("a mode's belief", heaviest.mean(), belief.mean())
    })?;
    let mean = heaviest.angles().mean::<T, X>(
        heaviest.mean(),
        parts.clone().map(|(weight, belief)| (weight, belief.mean())),
    );

    let mut sum = Remainder::zero::<F>(heaviest.size());
    for (weight, belief) in parts {
        let offset = heaviest.angles().minus::<T, X>(belief.mean(), &mean);
        let mut factor = F::factor(Shared, belief.uncertainty())?;
        if !X::FLAT {
            factor = kernel::product(
                Shared,
                &transport_back::<T, X>(&mean, offset.as_slice()),
                plain(&factor),
            );
        }
        sum.add::<_, F, _>(Shared, kernel::scale_columns(Shared, &factor, |_| weight.sqrt()));
        if with_offsets {
            sum.add::<_, F, _>(Shared, kernel::scale_columns(Shared, &offset, |_| weight.sqrt()));
        }
    }
    check::finite_matrix("the covariance of the mixture", &sum.matrix)?;
    Ok(heaviest.like(mean, F::store(sum)?))
}
