//! Time series as sums of components.

mod arima;
mod start;

use alloc::vec;
use alloc::vec::Vec;

use kalmanac_core::backend::{NoiseParts, check};
use kalmanac_core::nalgebra::{DMatrix, U1};
use kalmanac_core::{Error, Float, LinearMotion, LinearSensor, Motion, Noise, Sensor, Size};
use kalmanac_math::kernel;
use kalmanac_math::pool::tabulate;

pub use arima::Arima;

/// A component of a time series, or several [stacked](Self::stack), whose sum is what is read.
///
/// Variances are per step. Each constructor refuses one that is negative or not finite.
///
/// ```
/// use kalmanac_core::prelude::*;
/// use kalmanac_models::Structural;
///
/// // Weekly data: a level, its slope, and two harmonics of the year.
/// let year = Structural::seasonal(365.25 / 7.0, &[2e-4, 5e-5])?;
/// let series = Structural::trend(1e-2, 1e-6)?.stack(year);
/// let (motion, sensor) = series.models::<U6>(0.09)?; // or `Dyn`
/// assert_eq!(sensor.function().matrix(), &matrix![1.0, 0.0, 1.0, 0.0, 1.0, 0.0]);
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Structural<T: Float> {
    blocks: Vec<Block<T>>,
}

/// States that move together.
#[derive(Clone, Debug, PartialEq)]
struct Block<T: Float> {
    transition: DMatrix<T>,
    /// Those of a shock to each state.
    variances: Vec<T>,
    /// How much of the first state's shock each later one gets too. It may stop short.
    echoes: Vec<T>,
    /// The weight of each state in the reading, which may stop short; `None` for a regressor's.
    weights: Option<Vec<T>>,
    /// How many of the first states are stationary, and the autoregression that makes them so.
    stationary: (usize, Vec<T>),
}

impl<T: Float> Block<T> {
    /// States with no stationary distribution, of which the first is read.
    fn new(transition: DMatrix<T>, variances: Vec<T>) -> Self {
        let (weights, stationary) = (Some(vec![T::one()]), (0, Vec::new()));
        Self { transition, variances, echoes: Vec::new(), weights, stationary }
    }

    /// How much of the shock to state `j` goes to state `i`.
    fn share(&self, i: usize, j: usize) -> T {
        match (i, j) {
            _ if i == j => T::one(),
            (_, 0) => self.echoes.get(i - 1).copied().unwrap_or(T::zero()),
            _ => T::zero(),
        }
    }
}

impl<T: Float> Structural<T> {
    /// The most states.
    pub const MAX_STATES: usize = 4096;

    fn new(blocks: Vec<Block<T>>) -> Result<Self, Error> {
        blocks
            .iter()
            .flat_map(|block| &block.variances)
            .try_for_each(|&variance| check::non_negative("a component's variance", variance))?;
        Ok(Self { blocks })
    }

    /// `[level]`, which walks at random.
    pub fn level(variance: T) -> Result<Self, Error> {
        Self::autoregressive(&[T::one()], variance)
    }

    /// `[level, slope]`, where the level gains the slope and both walk at random.
    pub fn trend(level_variance: T, slope_variance: T) -> Result<Self, Error> {
        let transition = DMatrix::from_row_slice(2, 2, &[T::one(), T::one(), T::zero(), T::one()]);
        Self::new(vec![Block::new(transition, vec![level_variance, slope_variance])])
    }

    /// A cycle of `period` steps, which need not be whole, with a harmonic for each of `variances`.
    /// Each is a pair of states that turn, but for one at exactly half the period, which is one
    /// state.
    ///
    /// # Errors
    /// Also if there are no harmonics, or more than half of `period`.
    pub fn seasonal(period: f64, variances: &[T]) -> Result<Self, Error> {
        let harmonics = variances.len();
        check::count("the number of harmonics", harmonics, Self::MAX_STATES / 2)?;
        check::range(
            "the period",
            period,
            period >= 2.0 * harmonics as f64,
            "at least twice the number of harmonics",
        )?;
        let harmonic = |(j, &variance): (usize, &T)| {
            let (sin, cos) = T::of(core::f64::consts::TAU * j as f64 / period).sin_cos();
            match 2.0 * j as f64 == period {
                true => Block::new(DMatrix::from_element(1, 1, -T::one()), vec![variance]),
                false => {
                    let turn = DMatrix::from_row_slice(2, 2, &[cos, sin, -sin, cos]);
                    Block::new(turn, vec![variance; 2])
                }
            }
        };
        Self::new((1..).zip(variances).map(harmonic).collect())
    }

    /// `[z_k, z_{k-1}, …]`, where `z_k = Σ coefficients[i] z_{k-1-i}` plus noise.
    ///
    /// # Errors
    /// Also if there are no coefficients, or one is not finite.
    pub fn autoregressive(coefficients: &[T], variance: T) -> Result<Self, Error> {
        let order = coefficients.len();
        check::count("the number of coefficients", order, Self::MAX_STATES)?;
        check::finite("the list of coefficients", coefficients)?;
        let transition = DMatrix::from_fn(order, order, |i, j| {
            if i == 0 {
                coefficients[j]
            } else if i == j + 1 {
                T::one()
            } else {
                T::zero()
            }
        });
        let variances = (0..order).map(|i| if i == 0 { variance } else { T::zero() }).collect();
        let mut block = Block::new(transition, variances);
        if coefficients != [T::one()] {
            block.stationary = (order, coefficients.to_vec());
        }
        Self::new(vec![block])
    }

    /// A coefficient for each regressor, which walks at random with one of these `variances`, or at
    /// zero is constant. [`sensor`](Self::sensor) takes the regressors of each step.
    ///
    /// # Errors
    /// Also if there are none.
    pub fn regression(variances: &[T]) -> Result<Self, Error> {
        check::count("the number of regressors", variances.len(), Self::MAX_STATES)?;
        let walk = |&variance| Block::new(DMatrix::identity(1, 1), vec![variance]);
        Self::new(variances.iter().map(|it| Block { weights: None, ..walk(it) }).collect())
    }

    /// The sum of the two, with the states of `other` after these.
    #[must_use]
    pub fn stack(mut self, other: Self) -> Self {
        self.blocks.extend(other.blocks);
        self
    }

    /// The number of states.
    pub fn size(&self) -> usize {
        self.blocks.iter().map(|block| block.variances.len()).sum()
    }

    /// The motion, and the sensor that reads the sum with noise of `reading_variance`. `N` is the
    /// number of states, or `Dyn`.
    ///
    /// # Errors
    /// If `N` is another number, there are too many states, the variance is negative, or there are
    /// regressors, which need a [`sensor`](Self::sensor) for each step.
    pub fn models<N: Size>(
        &self,
        reading_variance: T,
    ) -> Result<(LinearMotion<T, N>, LinearSensor<T, U1, N>), Error> {
        Ok((self.motion()?, self.sensor(reading_variance, &[])?))
    }

    /// The motion alone.
    ///
    /// # Errors
    /// If `N` is not the number of states or `Dyn`, or there are too many.
    pub fn motion<N: Size>(&self) -> Result<LinearMotion<T, N>, Error> {
        let (n, places) = self.places::<N>()?;
        let blockwise = |entry: &dyn Fn(&Block<T>, usize, usize) -> T| {
            tabulate(n, n, |i, j| match (places[i], places[j]) {
                ((block, i), (other, j)) if block == other => entry(&self.blocks[block], i, j),
                _ => T::zero(),
            })
        };
        let noise = if self.blocks.iter().all(|block| block.echoes.is_empty()) {
            let variances = n.matrix(U1, |i, _| self.blocks[places[i].0].variances[places[i].1]);
            Noise::from_variances(variances)?
        } else {
            // The factor is triangular already. Its square would lose the derivative of a variance
            // of zero.
            let covariance = blockwise(&|it, i, j| {
                let own = if i == j && i > 0 { it.variances[i] } else { T::zero() };
                it.share(i, 0) * it.share(j, 0) * it.variances[0] + own
            });
            check::finite_matrix("the noise covariance", &covariance)?;
            let factor = blockwise(&|it, i, j| it.share(i, j) * kernel::root(it.variances[j]));
            Noise::from_parts(covariance, factor)
        };
        Motion::linear(blockwise(&|block, i, j| block.transition[(i, j)]), noise)
    }

    /// The sensor of one step, given its `regressors` in the order that they were stacked.
    ///
    /// # Errors
    /// As [`motion`](Self::motion); or if the variance is negative, or there is not one finite
    /// number for each regressor.
    pub fn sensor<N: Size>(
        &self,
        reading_variance: T,
        regressors: &[f64],
    ) -> Result<LinearSensor<T, U1, N>, Error> {
        let (n, places) = self.places::<N>()?;
        let wanted = self.blocks.iter().filter(|block| block.weights.is_none()).count();
        check::size(
            "the list of regressors, which only `sensor` takes,",
            wanted,
            regressors.len(),
        )?;
        check::finite("the list of regressors", regressors)?;
        let mut regressors = regressors.iter().map(|&value| T::of(value));
        let observation = tabulate(U1, n, |_, j| {
            let weight = match &self.blocks[places[j].0].weights {
                Some(weights) => weights.get(places[j].1).copied(),
                None => regressors.next(),
            };
            weight.unwrap_or(T::zero())
        });
        Sensor::linear(observation, Noise::from_variances([reading_variance])?)
    }

    /// The size, and for each state its block's number and its place there.
    fn places<N: Size>(&self) -> Result<(N, Vec<(usize, usize)>), Error> {
        check::at_most("the number of states", self.size(), Self::MAX_STATES)?;
        check::size("the state", self.size(), N::FIXED.unwrap_or(self.size()))?;
        let blocks = self.blocks.iter().enumerate();
        let places = blocks.flat_map(|(b, block)| (0..block.variances.len()).map(move |i| (b, i)));
        Ok((N::from_usize(self.size()), places.collect()))
    }
}
