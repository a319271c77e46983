//! Whether a filter's uncertainty matches its errors.

use core::fmt;

use kalmanac_math::pool::{Scratch, filled, zeros};
use kalmanac_math::{Float, Size, chi_square};
use nalgebra::{Const, U1};

use super::shape::Shape;
use crate::belief::{Belief, Form};
use crate::check;
use crate::error::Error;
use crate::space::Space;
use crate::step::Innovation;

const LAGS: usize = 10;

/// A whitened innovation counts as at most this in the tests that sum fourth powers.
const LARGEST: f64 = 1e60;

/// Tests whether a filter is consistent, from the innovations of one sensor with `M` components,
/// and from the estimation errors if the true state is known.
///
/// It collects them in constant memory, and [`report`](Self::report) gives the results.
#[derive(Clone, Debug)]
pub struct Tuning<M: Size> {
    nis: Sum,
    nees: Sum,
    history: Option<History<M>>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Sum {
    total: f64,
    degrees_of_freedom: usize,
}

/// For each component and lag: the whitened innovation that long ago, and the sums of its products
/// with the present one and of their squares.
#[derive(Clone, Debug)]
struct History<M: Size> {
    past: Scratch<f64, M, Const<LAGS>>,
    products: Scratch<f64, M, Const<LAGS>>,
    squares: Scratch<f64, M, Const<LAGS>>,
    shapes: Scratch<Shape, M>,
    steps: usize,
}

impl<M: Size> Default for Tuning<M> {
    fn default() -> Self {
        Self::new()
    }
}

impl<M: Size> Tuning<M> {
    /// Starts a collection with no innovations or errors.
    pub fn new() -> Self {
        Self { nis: Sum::default(), nees: Sum::default(), history: None }
    }

    /// Adds the next innovation. Give them in time order, including those of missing readings.
    ///
    /// # Errors
    /// If its run-time size differs from that of the first.
    pub fn add_innovation<T: Float>(&mut self, innovation: &Innovation<T, M>) -> Result<(), Error> {
        let whitened = innovation.standardized();
        let empty = || zeros(whitened.shape_generic().0, Const);
        let History { past, products, squares, shapes, steps } =
            self.history.get_or_insert_with(|| History {
                past: empty(),
                products: empty(),
                squares: empty(),
                shapes: filled(whitened.shape_generic().0, U1, Shape::default()),
                steps: 0,
            });
        check::size("the innovation", past.nrows(), whitened.nrows())?;
        *steps += 1;
        for (i, now) in
            whitened.iter().map(|value| value.to_f64().clamp(-LARGEST, LARGEST)).enumerate()
        {
            if innovation.is_observed(i) {
                shapes[i].add(*steps as f64, now);
            }
            for lag in (0..LAGS).rev() {
                let product = now * past[(i, lag)];
                products[(i, lag)] += product;
                squares[(i, lag)] += product * product;
                past[(i, lag)] = if lag == 0 { now } else { past[(i, lag - 1)] };
            }
        }
        self.nis.add(innovation.nis().to_f64(), innovation.degrees_of_freedom());
        Ok(())
    }

    /// Adds the error of a belief against the true state.
    ///
    /// The NEES test assumes independent errors. Those of one run are correlated, so add one from
    /// each of many runs, or space them further apart than the filter's memory.
    ///
    /// # Errors
    /// As [`Belief::nees`].
    pub fn add_error<T: Float, X: Space, F: Form>(
        &mut self,
        belief: &Belief<T, X, F>,
        truth: &X::Point<T>,
    ) -> Result<(), Error> {
        let metric = belief.metric()?;
        self.nees.add(metric.distance_squared(&belief.error(truth)?).to_f64(), metric.rank());
        Ok(())
    }

    /// Runs the consistency tests on what has been collected, each at the 95% level.
    pub fn report(&self) -> TuningReport {
        // Each product sum, over its own spread, is standard normal for white innovations.
        let mut correlation = Sum::default();
        if let Some(History { products, squares, .. }) = &self.history {
            let pairs = products.iter().zip(squares.iter()).filter(|(_, squares)| **squares > 0.0);
            pairs.for_each(|(product, squares)| correlation.add(product * product / squares, 1));
        }
        let pooled = |statistic: fn(&Shape) -> Option<f64>, degrees_of_freedom: usize| {
            let mut sum = Sum::default();
            let shapes = self.history.iter().flat_map(|history| history.shapes.iter());
            shapes.filter_map(statistic).for_each(|own| sum.add(own, degrees_of_freedom));
            sum.test(0.0, 0.95)
        };
        TuningReport {
            nis: self.nis.test(0.025, 0.975),
            nees: self.nees.test(0.025, 0.975),
            whiteness: correlation.test(0.0, 0.95),
            normality: pooled(Shape::normality, 2),
            constant_variance: pooled(Shape::drift_in_variance, 1),
        }
    }
}

impl Sum {
    fn add(&mut self, value: f64, degrees_of_freedom: usize) {
        self.total += value;
        self.degrees_of_freedom += degrees_of_freedom;
    }

    fn test(self, low: f64, high: f64) -> Option<ChiSquareTest> {
        let Self { total, degrees_of_freedom } = self;
        let per = |sum: f64| sum / degrees_of_freedom as f64;
        let edge = |probability| {
            if probability > 0.0 {
                per(chi_square::quantile(probability, degrees_of_freedom))
            } else {
                0.0
            }
        };
        (degrees_of_freedom > 0).then(|| ChiSquareTest {
            mean: per(total),
            low: edge(low),
            high: edge(high),
            degrees_of_freedom,
        })
    }
}

/// The result of one chi-square test: the statistic divided by its degrees of freedom, which should
/// be near 1, and the band in which it passes.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct ChiSquareTest {
    /// The statistic over its degrees of freedom.
    pub mean: f64,
    /// The lowest `mean` that passes.
    pub low: f64,
    /// The highest `mean` that passes.
    pub high: f64,
    /// How many squares were summed.
    pub degrees_of_freedom: usize,
}

impl ChiSquareTest {
    /// Whether the statistic lies in its band.
    pub fn passes(&self) -> bool {
        (self.low..=self.high).contains(&self.mean)
    }

    /// The chi-square statistic, not divided by its degrees of freedom.
    pub fn statistic(&self) -> f64 {
        self.mean * self.degrees_of_freedom as f64
    }

    /// The probability of a statistic this large or larger, if the model is right.
    pub fn p_value(&self) -> f64 {
        1.0 - chi_square::cdf(self.statistic(), self.degrees_of_freedom)
    }

    /// Whether it lies in the 99.9% band.
    fn is_plausible(&self) -> bool {
        let edge =
            |p| chi_square::quantile(p, self.degrees_of_freedom) / self.degrees_of_freedom as f64;
        (edge(0.0005)..=edge(0.9995)).contains(&self.mean)
    }
}

/// How a filter's stated uncertainty compares with its errors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Confidence {
    /// The errors are as large as the filter claims.
    Consistent,
    /// The errors are larger than the filter claims.
    Over,
    /// The errors are smaller than the filter claims.
    Under,
}

/// The outcome of [`Tuning`]. It prints in plain words. A test with no data is `None`.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct TuningReport {
    /// The test of the normalised innovation squared (NIS): whether the innovations have the size
    /// that the filter predicts.
    pub nis: Option<ChiSquareTest>,
    /// The test of the normalised estimation error squared (NEES): whether the errors have the size
    /// that the filter claims.
    pub nees: Option<ChiSquareTest>,
    /// The test for autocorrelation in each whitened component of the innovations, at lags 1 to 10.
    pub whiteness: Option<ChiSquareTest>,
    /// Jarque and Bera's test of the skewness and kurtosis of each whitened component of the
    /// innovations.
    pub normality: Option<ChiSquareTest>,
    /// Breusch and Pagan's test of whether the variance of each whitened component of the
    /// innovations grows or shrinks with time.
    pub constant_variance: Option<ChiSquareTest>,
}

impl TuningReport {
    /// The verdict of NIS and NEES, or `None` with no data. Over-confidence in either wins, since
    /// that is what loses tracks.
    pub fn confidence(&self) -> Option<Confidence> {
        let tests = || self.nis.iter().chain(&self.nees);
        tests().next()?;
        Some(match () {
            () if tests().all(ChiSquareTest::passes) => Confidence::Consistent,
            () if tests().all(|test| test.mean <= test.high) => Confidence::Under,
            () => Confidence::Over,
        })
    }
}

impl fmt::Display for TuningReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, test) in [
            ("NIS", self.nis),
            ("NEES", self.nees),
            ("Whiteness", self.whiteness),
            ("Normality", self.normality),
            ("Constant variance", self.constant_variance),
        ] {
            if let Some(test @ ChiSquareTest { mean, low, high, .. }) = test {
                let place = if test.passes() {
                    "inside"
                } else if mean < low {
                    "below"
                } else {
                    "above"
                };
                writeln!(
                    f,
                    "{name:<17} {mean:>8.3} per degree of freedom, {place} its 95% band of \
                     {low:.3} to {high:.3}"
                )?;
            }
        }
        f.write_str(match self.confidence() {
            None => "There are no readings or errors to judge the filter by.",
            Some(Confidence::Consistent) => {
                "The filter is consistent in size: its errors are as large as it says."
            }
            Some(Confidence::Over) => {
                "The filter is over-confident: its errors are larger than it says. Raise the \
                 process or sensor noise."
            }
            Some(Confidence::Under) => {
                "The filter is under-confident: its errors are smaller than it says. Lower the \
                 process or sensor noise."
            }
        })?;
        let sizes = || self.nis.iter().chain(&self.nees);
        if !sizes().all(ChiSquareTest::passes) && sizes().all(ChiSquareTest::is_plausible) {
            f.write_str(
                "\nThe miss is narrow, and a tuned filter misses one time in twenty: check on \
                 more data first.",
            )?;
        }
        for (test, advice) in [
            (
                self.whiteness,
                "Its innovations are correlated: the two noises are out of proportion, the model \
                 lacks a state, or the sensor has an offset.",
            ),
            (self.normality, "Its innovations are not normal: look for outliers, or use `Robust`."),
            (self.constant_variance, "Its innovations grow or shrink: a noise changes with time."),
        ] {
            if test.is_some_and(|test| !test.passes()) {
                write!(f, "\n{advice}")?;
            }
        }
        Ok(())
    }
}
