//! Time series as sums of components.

mod arima;
mod start;

use alloc::vec;
use alloc::vec::Vec;
use core::f64::consts::TAU;

use kalmanac_core::backend::{NoiseParts, check};
use kalmanac_core::nalgebra::{DMatrix, Dyn, U1};
use kalmanac_core::{
    Error, Float, LinearMotion, LinearSensor, Matrix, Motion, Noise, Sensor, Size,
};
use kalmanac_math::pool::{dynamic, resized, tabulate};

pub use arima::Arima;
use start::Start;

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
    noise: Noise<T, Dyn>,
    /// The weight of each state in the reading, which may stop short; `None` for a regressor's.
    weights: Option<Vec<T>>,
    start: Start<T>,
}

impl<T: Float> Block<T> {
    /// States with no stationary distribution and a shock each, of which the first is read.
    fn new(transition: DMatrix<T>, variances: Vec<T>) -> Result<Self, Error> {
        for &variance in &variances {
            check::non_negative("a component's variance", variance)?;
        }
        let (noise, start) = (Noise::from_variances(variances)?, Start::Settled(Vec::new()));
        Ok(Self { transition, noise, weights: Some(vec![T::one()]), start })
    }

    /// `[z_k, z_{k-1}, …]`, where `z_k = Σ coefficients[i] z_{k-1-i}` plus a shock.
    fn companion(coefficients: &[T], variance: T) -> Result<Self, Error> {
        let order = coefficients.len();
        let transition = DMatrix::from_fn(order, order, |i, j| match i {
            0 => coefficients[j],
            _ => T::of(f64::from(i == j + 1)),
        });
        Self::new(
            transition,
            (0..order).map(|i| if i == 0 { variance } else { T::zero() }).collect(),
        )
    }

    /// A pair of states that turn by `angle` and shrink to `damping` of their size.
    fn turning(angle: T, damping: T, variance: T) -> Result<Self, Error> {
        let (sin, cos) = angle.sin_cos();
        Self::new(
            DMatrix::from_row_slice(2, 2, &[cos, sin, -sin, cos]) * damping,
            vec![variance; 2],
        )
    }

    fn size(&self) -> usize {
        self.transition.nrows()
    }
}

impl<T: Float> Structural<T> {
    /// The most states that a model may have.
    pub const MAX_STATES: usize = 4096;

    fn of(block: Block<T>) -> Self {
        Self { blocks: vec![block] }
    }

    /// A local level: one state, which is a random walk.
    pub fn level(variance: T) -> Result<Self, Error> {
        Self::autoregressive(&[T::one()], variance)
    }

    /// A local linear trend, with the states `[level, slope]`. The level gains the slope at each
    /// step, and both have random shocks.
    pub fn trend(level_variance: T, slope_variance: T) -> Result<Self, Error> {
        let transition = DMatrix::from_row_slice(2, 2, &[T::one(), T::one(), T::zero(), T::one()]);
        Block::new(transition, vec![level_variance, slope_variance]).map(Self::of)
    }

    /// A [`trend`](Self::trend) whose slope keeps only `damping` of itself at each step, so that
    /// forecasts level off. The slope is stationary.
    ///
    /// # Errors
    /// If a variance is invalid, or `damping` is not at least 0 and below 1.
    pub fn damped_trend(level_variance: T, slope_variance: T, damping: T) -> Result<Self, Error> {
        check_damping(damping)?;
        let transition = DMatrix::from_row_slice(2, 2, &[T::one(), T::one(), T::zero(), damping]);
        let block = Block::new(transition, vec![level_variance, slope_variance])?;
        Ok(Self::of(Block { start: Start::Settled(vec![1]), ..block }))
    }

    /// A stationary cycle, such as a business cycle: a pair of states that rotate by `frequency`
    /// radians at each step, and keep `damping` of their size.
    ///
    /// # Errors
    /// If the variance is invalid, `damping` is not at least 0 and below 1, or `frequency` is not
    /// from 0 to π.
    pub fn cycle(frequency: T, damping: T, variance: T) -> Result<Self, Error> {
        check_damping(damping)?;
        let is_a_turn = T::zero() <= frequency && frequency <= T::pi();
        check::range("the frequency", frequency.to_f64(), is_a_turn, "from 0 to π radians a step")?;
        let block = Block::turning(frequency, damping, variance)?;
        Ok(Self::of(Block { start: Start::Settled(vec![0, 1]), ..block }))
    }

    /// A dummy-variable season, with an effect for each of `period` steps. The states are the last
    /// `period - 1` effects, latest first. The effects of any whole period sum to a shock of this
    /// `variance`.
    ///
    /// # Errors
    /// If the variance is invalid, or `period` is below 2 or above the limit on states.
    pub fn dummy_seasonal(period: usize, variance: T) -> Result<Self, Error> {
        check::range("the period", period as f64, period >= 2, "at least 2")?;
        check::at_most("the period", period, Self::MAX_STATES)?;
        Block::companion(&vec![-T::one(); period - 1], variance).map(Self::of)
    }

    /// A component of your own, whose states move by `transition` and `noise`, and add to the
    /// reading with these `weights`. The states listed in `unknown` start with no prior, and the
    /// rest are stationary.
    ///
    /// # Errors
    /// If the sizes disagree, a number is not finite, or an unknown state drives a stationary one.
    pub fn block<N: Size>(
        transition: &Matrix<T, N, N>,
        noise: &Noise<T, N>,
        weights: &[T],
        unknown: &[usize],
    ) -> Result<Self, Error> {
        let size = noise.size().value();
        check::count("the number of states", size, Self::MAX_STATES)?;
        Motion::linear(transition, noise.clone())?;
        check::size("the list of weights", size, weights.len())?;
        check::finite("the list of weights", weights)?;
        if let Some(&index) = unknown.iter().find(|&&index| index >= size) {
            return Err(Error::NoSuchComponent { index, size });
        }
        let settled = Vec::from_iter((0..size).filter(|i| !unknown.contains(i)));
        let is_driven = |&i: &usize| unknown.iter().any(|&j| !transition[(i, j)].is_zero());
        if let index @ Some(_) = settled.iter().copied().find(is_driven) {
            let reason = "an unknown state drives this one, so list it as unknown too";
            return Err(Error::Unsupported { reason, index });
        }
        let [covariance, factor] = noise.parts().map(|part| resized(&part.0));
        let (transition, noise) = (dynamic(transition), Noise::from_parts(covariance, factor));
        let (weights, start) = (Some(weights.to_vec()), Start::Settled(settled));
        Ok(Self::of(Block { transition, noise, weights, start }))
    }

    /// A trigonometric season of `period` steps, which need not be whole, with a harmonic for each
    /// of `variances`. Each harmonic is a pair of rotating states, except that one with a period of
    /// exactly two steps is a single state.
    ///
    /// # Errors
    /// If a variance is invalid, or there are no harmonics or more than half of `period`.
    pub fn seasonal(period: f64, variances: &[T]) -> Result<Self, Error> {
        let harmonics = variances.len();
        check::count("the number of harmonics", harmonics, Self::MAX_STATES / 2)?;
        check::range(
            "the period",
            period,
            period >= 2.0 * harmonics as f64,
            "at least twice the number of harmonics",
        )?;
        let harmonic = |(j, &variance): (usize, &T)| match 2.0 * j as f64 == period {
            true => Block::companion(&[-T::one()], variance),
            false => Block::turning(T::of(TAU * j as f64 / period), T::one(), variance),
        };
        Ok(Self { blocks: (1..).zip(variances).map(harmonic).collect::<Result<_, _>>()? })
    }

    /// An autoregression, `z_k = Σ coefficients[i] z_{k-1-i}` plus noise, with the states
    /// `[z_k, z_{k-1}, …]`.
    ///
    /// # Errors
    /// If the variance is invalid, there are no coefficients, or one is not finite.
    pub fn autoregressive(coefficients: &[T], variance: T) -> Result<Self, Error> {
        let order = coefficients.len();
        check::count("the number of coefficients", order, Self::MAX_STATES)?;
        check::finite("the list of coefficients", coefficients)?;
        let mut block = Block::companion(coefficients, variance)?;
        if coefficients != [T::one()] {
            block.start = Start::Arma { size: order, ar: coefficients.to_vec(), ma: Vec::new() };
        }
        Ok(Self::of(block))
    }

    /// A regression, with a state for each regressor's coefficient. Each is a random walk with one
    /// of these `variances`, or constant if that is zero. [`sensor`](Self::sensor) takes the
    /// regressors of each step.
    ///
    /// # Errors
    /// If `variances` is empty, or one is invalid.
    pub fn regression(variances: &[T]) -> Result<Self, Error> {
        check::count("the number of regressors", variances.len(), Self::MAX_STATES)?;
        let walk =
            |&variance| Ok(Block { weights: None, ..Block::companion(&[T::one()], variance)? });
        Ok(Self { blocks: variances.iter().map(walk).collect::<Result<_, Error>>()? })
    }

    /// The sum of this component and `other`, whose states come after these.
    #[must_use]
    pub fn stack(mut self, other: Self) -> Self {
        self.blocks.extend(other.blocks);
        self
    }

    /// The number of states.
    pub fn size(&self) -> usize {
        self.blocks.iter().map(Block::size).sum()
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

    /// The motion of all the states, without the sensor.
    ///
    /// # Errors
    /// If `N` is not the number of states or `Dyn`, or there are too many.
    pub fn motion<N: Size>(&self) -> Result<LinearMotion<T, N>, Error> {
        let (n, places) = self.places::<N>()?;
        let blockwise = |matrices: Vec<&DMatrix<T>>| {
            tabulate(n, n, |i, j| match (places[i], places[j]) {
                ((block, i), (other, j)) if block == other => matrices[block][(i, j)],
                _ => T::zero(),
            })
        };
        let noise = if self.blocks.iter().all(|block| block.noise.is_diagonal()) {
            let variance = |(block, i): (usize, usize)| self.blocks[block].noise.variances()[i];
            Noise::from_variances(n.matrix(U1, |i, _| variance(places[i])))?
        } else {
            let parts = Vec::from_iter(self.blocks.iter().map(|block| block.noise.parts()));
            let [covariance, factor] =
                [0, 1].map(|part| blockwise(parts.iter().map(|own| &own[part].0).collect()));
            Noise::from_parts(covariance, factor)
        };
        Motion::linear(
            blockwise(self.blocks.iter().map(|block| &block.transition).collect()),
            noise,
        )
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
        let places = blocks.flat_map(|(b, block)| (0..block.size()).map(move |i| (b, i)));
        Ok((N::from_usize(self.size()), places.collect()))
    }
}

fn check_damping<T: Float>(damping: T) -> Result<(), Error> {
    let fades = T::zero() <= damping && damping < T::one();
    check::range("the damping", damping.to_f64(), fades, "at least 0 and below 1")
}
