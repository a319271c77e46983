//! Starting values, by conditional least squares.
//!
//! With the shocks before the series taken as zero, those in it follow from the polynomials at a
//! few operations a step. The least sum of their squares is near a maximum of the likelihood. A
//! model that may have several gets several starts.

use kalmanac_core::{Error, Float, Iterations};
use kalmanac_fit::backend::likelihood;
use kalmanac_fit::{Family, Fit, Likelihood, MaximumLikelihood};

use super::Orders;
use crate::tolerance::{
    LARGEST_START, NEAR_A_UNIT_ROOT, ROUGH_START, SAME_START, SMALLEST_START, VAGUE_PARTIAL,
};

/// How many starts a model with several maxima gets for each coefficient, beside the one at zero.
const STARTS_EACH: usize = 2;

/// The most such starts.
const MOST_STARTS: usize = 16;

/// The most iterations from each start.
const MOST_ITERATIONS: usize = 8;

/// The sum of squares of a stationary series. A gap is taken to be at the mean.
struct Squares<'a> {
    orders: Orders,
    series: &'a [Option<f64>],
}

impl Squares<'_> {
    /// The mean square of the shocks, and their number.
    fn variance<T: Float>(&self, partials: &[T]) -> (T, usize) {
        let ([ar, ma, seasonal_ar, seasonal_ma], period) =
            (self.orders.split(partials), self.orders.period);
        let mut shocks = Vec::from_iter(self.series.iter().map(|it| T::of(it.unwrap_or(0.0))));
        let take_off = |shocks: &mut [T], k: usize, (coefficients, lag): (&[T], usize)| {
            for (&coefficient, power) in
                coefficients.iter().zip(1..).take_while(|it| it.1 * lag <= k)
            {
                let earlier = shocks[k - power * lag];
                shocks[k] -= coefficient * earlier;
            }
        };
        // The first readings only start the autoregression, unless that would take most of them.
        let (steps, lags) = (shocks.len(), self.orders.lags(0));
        let first = if 2 * lags < steps { lags } else { 0 };
        for own in [(&ar[..], 1), (&seasonal_ar[..], period)] {
            (0..steps).rev().for_each(|k| take_off(&mut shocks, k, own));
        }
        shocks[..first].fill(T::zero());
        for own in [(&ma[..], 1), (&seasonal_ma[..], period)] {
            (first..steps).for_each(|k| take_off(&mut shocks, k, own));
        }
        let read = shocks.iter().zip(self.series).skip(first).filter(|(_, it)| it.is_some());
        let (sum, count) = read.fold((T::zero(), 0), |(sum, n), (&it, _)| (sum + it * it, n + 1));
        (sum / T::of(count as f64), count)
    }
}

impl Family for Squares<'_> {
    type Series = ();

    fn likelihood<T: Float>(&self, partials: &[T], (): &()) -> Result<Likelihood<T>, Error> {
        let (variance, count) = self.variance(partials);
        Ok(likelihood(variance.ln() * T::of(-0.5 * count as f64), count))
    }
}

/// The partial autocorrelations that fit a stationary `series` best near those of try `k`, and
/// their variance. The first try is from zero.
pub fn nearest(orders: Orders, series: &[Option<f64>], k: usize) -> Result<(Vec<f64>, f64), Error> {
    // Multiples of irrational numbers spread evenly.
    let spread = |i: usize| (k as f64 * (i as f64 + 2.0).powf(0.7) + 0.5).fract() * 2.0 - 1.0;
    let first = Vec::from_iter((0..orders.coefficients()).map(|i| LARGEST_START * spread(i)));
    let (squares, settings) =
        (Squares { orders, series }, Iterations::new(MOST_ITERATIONS, ROUGH_START)?);
    let mut search = MaximumLikelihood::new(orders.partials("", &first)).with_iterations(settings);
    let found = search.fit(&squares, [&()]).map_or(first, |fit| fit.values().to_vec());
    let inside = |partial: &f64| match partial.abs() < SMALLEST_START {
        true => SMALLEST_START,
        false => partial.clamp(-LARGEST_START, LARGEST_START),
    };
    let found = Vec::from_iter(found.iter().map(inside));
    let variance = squares.variance(&found).0;
    Ok((found, variance))
}

/// The distinct results of every try.
pub fn all(orders: Orders, series: &[Option<f64>]) -> Result<Vec<(Vec<f64>, f64)>, Error> {
    let tries = if orders.may_have_several_maxima() {
        MOST_STARTS.min(STARTS_EACH * orders.coefficients())
    } else {
        0
    };
    let mut starts: Vec<(Vec<f64>, f64)> = Vec::new();
    for k in 0..=tries {
        let (found, variance) = nearest(orders, series, k)?;
        let is_apart =
            |other: &[f64]| other.iter().zip(&found).any(|(a, b)| (a - b).abs() > SAME_START);
        if variance > 0.0 && starts.iter().all(|(other, _)| is_apart(other)) {
            starts.push((found, variance));
        }
    }
    Ok(starts)
}

/// More starting values for the partial autocorrelations, if the `best` fit of this many `steps` is
/// in doubt.
///
/// Least squares misleads near a unit root of the moving average, and where the polynomials nearly
/// cancel. The maxima that it misses mostly have a persistent autoregression, with or without a
/// moving average that cancels it. A search from so far away costs several times the usual, so only
/// a small problem gets these starts.
pub fn further(orders: Orders, best: &Fit, steps: usize) -> Vec<Vec<f64>> {
    /// The most work in a likelihood, in steps times the square of the states and of ten more.
    const SMALL: usize = 100_000;
    let (states, [p, _, q]) = (orders.lags(0).max(orders.lags(2) + 1), orders.plain);
    let is_in_doubt = |i: usize| {
        let is_vague = best.standard_errors()[i].is_none_or(|error| error > VAGUE_PARTIAL);
        is_vague || best.values()[i].abs() > NEAR_A_UNIT_ROOT
    };
    let is_small = steps.saturating_mul(states * states + 100) <= SMALL;
    if !(orders.may_have_several_maxima() && is_small && (0..p + q).any(is_in_doubt)) {
        return Vec::new();
    }
    let persistent = |chosen: &[usize]| {
        let partial = |i: usize| if chosen.contains(&i) { NEAR_A_UNIT_ROOT } else { 0.0 };
        Vec::from_iter((0..orders.coefficients()).map(partial))
    };
    vec![persistent(&[0, p]), persistent(if p > 0 { &[0] } else { &[] })]
}
