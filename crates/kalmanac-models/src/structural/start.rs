//! What is known of a time series before its first reading.

use alloc::vec::Vec;

use kalmanac_core::backend::check;
use kalmanac_core::nalgebra::{DMatrix, DVector, Dyn, U1};
use kalmanac_core::{Error, Float, Gaussian, Size};
use kalmanac_math::kernel::{self, Shared, plain};
use kalmanac_math::pool::{self, Scratch};

use super::{Block, Structural};
use crate::tolerance::{FADED_TIME_CONSTANTS, MOST_STATIONARY_VARIANCE};

/// Which states of a block are stationary. The others start unknown.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Start<T> {
    /// These, in order.
    Settled(Vec<usize>),
    /// The first `size`, which hold an ARMA process whose shock is that of the first.
    Arma { size: usize, ar: Vec<T>, ma: Vec<T> },
}

impl<T> Start<T> {
    /// The place of state `i` among the stationary ones, if it is one.
    fn place(&self, i: usize) -> Option<usize> {
        match self {
            Self::Settled(states) => states.binary_search(&i).ok(),
            Self::Arma { size, .. } => (i < *size).then_some(i),
        }
    }
}

/// How much of an ARMA's shock goes to state `i`.
pub(super) fn share<T: Float>(ma: &[T], i: usize) -> T {
    i.checked_sub(1).map_or(T::one(), |lag| ma.get(lag).copied().unwrap_or(T::zero()))
}

impl<T: Float> Structural<T> {
    /// The prior: the stationary distribution of the states that have one, and a list of the
    /// others. The two are the arguments of `Diffuse::partly`.
    ///
    /// The others are levels, trends, seasons, regressions and the integrated states of an ARIMA.
    /// They have no variance in the belief.
    ///
    /// # Errors
    /// As [`motion`](Self::motion), or if states that should be stationary are not, or their
    /// variance is over 10¹² times its shocks' (10⁵ in `f32`). Such a root belongs in the
    /// differences.
    pub fn prior<N: Size>(&self) -> Result<(Gaussian<T, N>, Vec<usize>), Error> {
        let (n, places) = self.places::<N>()?;
        let parts: Vec<_> = self.blocks.iter().map(Block::stationary).collect::<Result<_, _>>()?;
        let known = Vec::from_iter(places.iter().map(|&(b, i)| self.blocks[b].start.place(i)));
        let covariance = pool::tabulate(n, n, |i, j| match (known[i], known[j]) {
            (Some(a), Some(b)) if places[i].0 == places[j].0 => parts[places[i].0][(a, b)],
            _ => T::zero(),
        });
        let prior = Gaussian::new(n.matrix(U1, |_, _| T::zero()), covariance)?;
        Ok((prior, (0..n.value()).filter(|&state| known[state].is_none()).collect()))
    }
}

impl<T: Float> Block<T> {
    /// The covariance of the stationary states.
    fn stationary(&self) -> Result<Scratch<T, Dyn, Dyn>, Error> {
        let states = match &self.start {
            Start::Arma { size, ar, ma } => return self.stationary_arma(Dyn(*size), ar, ma),
            Start::Settled(states) if states.is_empty() => return Ok(pool::zeros(Dyn(0), Dyn(0))),
            Start::Settled(states) => states,
        };
        let [transition, noise] = [&self.transition, &self.noise.covariance()]
            .map(|matrix| matrix.select_rows(states).select_columns(states));
        let most_steps = FADED_TIME_CONSTANTS * MOST_STATIONARY_VARIANCE.get::<T>().to_f64();
        kernel::lyapunov(&transition, &noise, most_steps).ok_or(Error::Unsupported {
            reason: "states that should be stationary do not fade; damp them, or list them as unknown",
            index: None,
        })
    }

    /// The stationary covariance of the states of an ARMA process.
    ///
    /// With `φ(B) u = e` and `g` the shares of the shock, they are `Σ Mₖ u₋ₖ`, where `M₀ = g` and
    /// `Mₖ = F Mₖ₋₁ - φₖ g`. Summing powers of `F` would lose every digit where roots cluster.
    fn stationary_arma(
        &self,
        size: Dyn,
        ar: &[T],
        ma: &[T],
    ) -> Result<Scratch<T, Dyn, Dyn>, Error> {
        let (transition, mut lags) =
            (pool::corner(&self.transition, size, size), DMatrix::zeros(size.0, size.0));
        let shares = DVector::from_fn(size.0, |i, _| share(ma, i));
        let mut weights = shares.clone();
        for k in 0..size.0 {
            lags.set_column(k, &weights);
            weights = &transition.0 * weights - &shares * ar.get(k).copied().unwrap_or(T::zero());
        }
        let root = kernel::product(Shared, &lags, plain(&autoregression_root(ar, size.0)?));
        Ok(kernel::scale_columns(Shared, &kernel::gram(Shared, None, &root), |_| {
            self.noise.variances()[0]
        }))
    }
}

/// The root of the covariance of `size` values of a stationary autoregression with unit shocks.
///
/// Levinson's recursion, run backwards, gives the best predictor of each order and the variance of
/// its error. Each value is that predictor on those before it, plus that error.
fn autoregression_root<T: Float>(ar: &[T], size: usize) -> Result<DMatrix<T>, Error> {
    let (mut predictors, mut last) = (Vec::new(), (ar.to_vec(), T::one()));
    while let Some((&partial, rest)) = last.0.split_last() {
        let (below, above) = (T::one() - partial, T::one() + partial);
        let variance = last.1 / (below * above);
        check::range(
            "a partial autocorrelation of the autoregression",
            partial.to_f64(),
            variance > T::zero() && variance < MOST_STATIONARY_VARIANCE.get(),
            "clearly between -1 and 1 for it to be stationary; difference a unit root",
        )?;
        // `(a + partial b) / (1 - partial²)`, in terms that do not cancel.
        let earlier = |(&a, &b): (&T, &T)| ((a + b) / below + (a - b) / above) * T::of(0.5);
        let next = (rest.iter().zip(rest.iter().rev()).map(earlier).collect(), variance);
        predictors.push(core::mem::replace(&mut last, next));
    }
    predictors.push(last);

    let mut root = DMatrix::zeros(size, size);
    for k in 0..size {
        let (coefficients, variance) = &predictors[ar.len().saturating_sub(k)];
        root[(k, k)] = variance.sqrt();
        for j in 0..k {
            let terms = coefficients.iter().zip(1..).map(|(&it, lag)| it * root[(k - lag, j)]);
            root[(k, j)] = terms.fold(T::zero(), |sum, term| sum + term);
        }
    }
    Ok(root)
}
