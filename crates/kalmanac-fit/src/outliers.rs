//! What a gate does to a likelihood, and how a search makes up for it.

use std::cell::Cell;

use kalmanac_core::backend::InnovationParts;
use kalmanac_core::{Float, Innovation, Size};
use kalmanac_math::chi_square::Trimmed;

/// How a likelihood counts the readings that a gate has tested.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outliers {
    /// Rejected readings count as missing. This is the likelihood that users see.
    Gaps,
    /// Rejected readings have the tails of Student's t on 2 degrees of freedom, which meet the
    /// Gaussian near the usual gates. Units do not matter then, and rejecting more than a third of
    /// the readings does not pay, so this leads near the answer from any start.
    Tails,
    /// Rejected readings count as missing, and the others have the smaller variance that the gate
    /// leaves them. This gives the right estimates, but only from near them: a model that rejects
    /// every reading has nothing to explain, and the gain from rejecting one depends on its unit.
    Trimmed,
}

/// What [`Outliers::Tails`] adds to the counted log-likelihood of a reading.
pub fn tails<T: Float, M: Size>(innovation: &Innovation<T, M>) -> T {
    if !innovation.is_rejected() {
        return T::zero();
    }
    // ln(1 + 4 NIS) / 2, with no square that could overflow.
    let length = |sum: T, &error: &T| sum.hypot(error + error);
    let fall = innovation.whitened().iter().fold(T::one(), length).ln();
    let power = T::of(innovation.degrees_of_freedom() as f64 + 2.0);
    innovation.peak() - fall * power - innovation.counted_log_likelihood()
}

/// What [`Outliers::Trimmed`] adds to the counted log-likelihood of a reading, and how many
/// numbers' worth of information the gate takes from those that it passes.
///
/// A gate of probability `p` at `c` leaves an innovation of `m` components the covariance `κ S`,
/// where `κ = F(χ²ₘ₊₂ ≤ c) / p` is the consistency factor of a trimmed variance. A gate on each
/// component has the `κ` of one, and narrows only the share `s` of a component that those before it
/// do not explain. Its whitened value then has the variance `1 - s (1 - κ)`. That is exact for
/// components that are independent or all but equal, and close between.
pub fn trimming<T: Float, M: Size>(innovation: &Innovation<T, M>) -> (T, f64) {
    let (read, rejected) = (innovation.degrees_of_freedom(), innovation.rejected().count());
    let (Some((probability, is_per_component)), true) = (innovation.gate(), read > rejected) else {
        return (T::zero(), 0.0);
    };
    let rest = innovation.is_rejected().then(|| {
        let rejected = Vec::from_iter(innovation.rejected());
        innovation.marginal(|i| rejected.binary_search(&i).is_err())
    });
    let (passed, count) = (rest.as_ref().unwrap_or(innovation), read - rejected);
    // The change in log density, as the variance of `n` whitened values goes from 1 to `variance`.
    let narrowed = |squares: T, n: usize, variance: T| {
        (squares - squares / variance - variance.ln() * T::of(n as f64)) * T::of(0.5)
    };
    let Trimmed { mean, variance } = trimmed(probability, if is_per_component { 1 } else { count });
    let change = if is_per_component {
        let whitened = passed.whitened();
        let each = (0..whitened.nrows()).filter(|&i| passed.is_observed(i)).map(|i| {
            narrowed(
                whitened[i] * whitened[i],
                1,
                T::one() - passed.own_share(i) * T::of(1.0 - mean),
            )
        });
        each.fold(T::zero(), |sum, change| sum + change)
    } else {
        narrowed(passed.nis(), count, T::of(mean))
    };
    (change, (1.0 - variance) * count as f64)
}

/// [`Trimmed::new`], which costs far more than a filter step, so each thread caches the last few.
fn trimmed(probability: f64, components: usize) -> Trimmed {
    const KEPT: usize = 32;
    thread_local! {
        static KNOWN: [Cell<Option<((f64, usize), Trimmed)>>; KEPT] =
            const { [const { Cell::new(None) }; KEPT] };
    }
    KNOWN.with(|known| {
        let key = (probability, components);
        let found = known.iter().map_while(Cell::get).find(|(other, _)| *other == key);
        found.map(|(_, trimmed)| trimmed).unwrap_or_else(|| {
            let trimmed = Trimmed::new(probability, components);
            // It goes first, and the others move down.
            known.iter().try_fold((key, trimmed), |newer, slot| slot.replace(Some(newer)));
            trimmed
        })
    })
}
