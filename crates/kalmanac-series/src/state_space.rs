//! A fitted model in state-space form, and the filtering, smoothing and forecasting of its series.

use kalmanac_core::backend::check;
use kalmanac_core::nalgebra::{DMatrix, Dyn};
use kalmanac_core::{
    Error, Float, Gaussian, Innovation, LinearMotion, LinearSensor, Motion, Noise, Sensor, Tuning,
    TuningReport,
};
use kalmanac_fit::{Diffuse, filter_diffuse};
use kalmanac_math::pool::dynamic;
use kalmanac_models::Structural;

use crate::Estimate;

/// The most steps that a forecast looks ahead.
const MOST_AHEAD: usize = 1_000_000;

pub type Rows = LinearSensor<f64, Dyn, Dyn>;

/// A fitted model as a prior, a linear motion and a linear sensor, for use with the rest of the
/// library.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StateSpace<T: Float = f64> {
    /// The distribution of the stationary states before the first reading.
    pub prior: Gaussian<T, Dyn>,
    /// The states that start unknown. `prior` and this list are the arguments of
    /// [`Diffuse::partly`].
    pub unknown: Vec<usize>,
    /// The motion.
    pub motion: LinearMotion<T, Dyn>,
    /// The sensor, which reads the series less any regression and any mean.
    pub sensor: LinearSensor<T, Dyn, Dyn>,
    /// The motion into the first step. It leaves unknown states as they are, so that the likelihood
    /// is for unknown states at the first reading, and has no determinant of the transition in it.
    first: LinearMotion<T, Dyn>,
}

impl<T: Float> StateSpace<T> {
    pub(crate) fn new(
        (prior, unknown): (Gaussian<T, Dyn>, Vec<usize>),
        motion: LinearMotion<T, Dyn>,
        sensor: LinearSensor<T, Dyn, Dyn>,
    ) -> Result<Self, Error> {
        let mut transition = motion.function().matrix().clone();
        for &state in &unknown {
            transition.column_mut(state).fill(T::zero());
            transition[(state, state)] = T::one();
        }
        let first = Motion::linear(transition, motion.noise().clone())?;
        Ok(Self { prior, unknown, motion, sensor, first })
    }

    /// The model in which the sum of `states` is read with `noise` of this variance, given their
    /// `regressors`.
    pub(crate) fn of(states: &Structural<T>, noise: T, regressors: &[f64]) -> Result<Self, Error> {
        Self::new(states.prior()?, states.motion()?, sensor_of(states, noise, regressors)?)
    }

    pub(crate) fn start(&self) -> Result<Diffuse<T, Dyn>, Error> {
        Diffuse::partly(self.prior.clone(), self.unknown.iter().copied())
    }

    /// The motion, the sensor and the reading of each step. `readings` go step by step.
    pub(crate) fn steps<'a>(
        &'a self,
        readings: &'a [Option<f64>],
    ) -> impl Iterator<Item = (&'a LinearMotion<T, Dyn>, &'a LinearSensor<T, Dyn, Dyn>, &'a [Option<f64>])>
    {
        let first = (!self.unknown.is_empty()).then_some(&self.first);
        let motions = first.into_iter().chain(std::iter::repeat(&self.motion));
        let readings = readings.chunks(self.sensor.noise().size().0);
        motions.zip(readings).map(|(motion, reading)| (motion, &self.sensor, reading))
    }
}

/// [`Structural::sensor`], at run-time size like that of a panel.
pub fn sensor_of<T: Float>(
    states: &Structural<T>,
    noise: T,
    regressors: &[f64],
) -> Result<LinearSensor<T, Dyn, Dyn>, Error> {
    let row = dynamic(states.sensor::<Dyn>(noise, regressors)?.function().matrix());
    Sensor::linear(row, Noise::from_variances(vec![noise])?)
}

/// A sensor that reads one sum of the states, with noise of this `variance`.
pub fn row(weights: DMatrix<f64>, variance: f64) -> Result<Rows, Error> {
    Sensor::linear(weights, Noise::from_variances(vec![variance])?)
}

/// What `belief` expects of a sensor of one `row`, if that is determined.
pub fn expected(belief: &Diffuse<f64, Dyn>, row: &Rows) -> Result<Option<Estimate>, Error> {
    match belief.expect(row) {
        Ok(it) => Ok(Some(Estimate { mean: it.mean()[0], std_dev: it.std_devs()[0] })),
        Err(Error::NoInformation { .. }) => Ok(None),
        Err(error) => Err(error),
    }
}

/// Requires a horizon within the limit.
pub fn check_horizon(ahead: usize) -> Result<(), Error> {
    check::at_most("the number of steps ahead", ahead, MOST_AHEAD)
}

/// A model and its readings, step by step.
#[derive(Clone, Debug)]
pub struct Run {
    pub model: StateSpace,
    pub readings: Vec<Option<f64>>,
}

/// For each of some rows, its estimate at each step.
pub struct Paths<'a> {
    rows: &'a [Rows],
    pub paths: Vec<Vec<Option<Estimate>>>,
}

impl<'a> Paths<'a> {
    fn new(rows: &'a [Rows]) -> Self {
        Self { rows, paths: vec![Vec::new(); rows.len()] }
    }

    fn push(&mut self, belief: &Diffuse<f64, Dyn>) -> Result<(), Error> {
        let mut each = self.paths.iter_mut().zip(self.rows);
        each.try_for_each(|(path, row)| expected(belief, row).map(|it| path.push(it)))
    }
}

impl Run {
    /// Filters the readings, and shows `visit` each innovation and the belief after it. Returns the
    /// last belief.
    fn filter(
        &self,
        mut visit: impl FnMut(Innovation<f64, Dyn>, &Diffuse<f64, Dyn>) -> Result<(), Error>,
    ) -> Result<Diffuse<f64, Dyn>, Error> {
        let mut belief = self.model.start()?;
        for ((motion, sensor, reading), k) in self.model.steps(&self.readings).zip(1..) {
            let mut step = || {
                belief.predict(motion)?;
                let innovation = belief.innovation(sensor, reading)?;
                belief.update(sensor, reading)?;
                visit(innovation, &belief)
            };
            step().map_err(|error| error.at_step(k))?;
        }
        Ok(belief)
    }

    pub fn filtered<'a>(&self, rows: &'a [Rows]) -> Result<Paths<'a>, Error> {
        let mut paths = Paths::new(rows);
        self.filter(|_, belief| paths.push(belief))?;
        Ok(paths)
    }

    pub fn smoothed<'a>(&self, rows: &'a [Rows]) -> Result<Paths<'a>, Error> {
        let run = filter_diffuse(self.model.start()?, self.model.steps(&self.readings))?;
        let mut paths = Paths::new(rows);
        run.smooth_partly()?[1..].iter().try_for_each(|belief| paths.push(belief))?;
        Ok(paths)
    }

    pub fn forecast<'a>(&self, rows: &'a [Rows], ahead: usize) -> Result<Paths<'a>, Error> {
        let (mut belief, mut paths) = (self.filter(|_, _| Ok(()))?, Paths::new(rows));
        for _ in 0..ahead {
            belief.predict(&self.model.motion)?;
            paths.push(&belief)?;
        }
        Ok(paths)
    }

    /// For each component of the reading, its standardised residual at each step.
    pub fn residuals(&self) -> Result<Vec<Vec<Option<f64>>>, Error> {
        let mut all = vec![Vec::new(); self.model.sensor.noise().size().0];
        self.filter(|innovation, _| {
            for (i, (own, &value)) in all.iter_mut().zip(&innovation.whitened()).enumerate() {
                own.push(innovation.is_observed(i).then_some(value));
            }
            Ok(())
        })?;
        Ok(all)
    }

    pub fn tuning(&self) -> Result<TuningReport, Error> {
        let mut tuning = Tuning::new();
        self.filter(|innovation, _| tuning.add_innovation(&innovation))?;
        Ok(tuning.report())
    }

    /// The log-likelihood conditional on the readings that determine the unknown start, and the
    /// number of other readings.
    pub fn conditional_likelihood(&self) -> Result<(f64, usize), Error> {
        let (mut log, mut count) = (0.0, 0);
        self.filter(|innovation, _| {
            log += innovation.log_likelihood();
            count += innovation.degrees_of_freedom();
            Ok(())
        })?;
        Ok((log, count))
    }

    /// Prints the tests of the residuals.
    pub fn write_tests(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let report = match self.tuning() {
            Ok(report) => report,
            Err(error) => return write!(f, "\nThe residuals cannot be tested: {error}."),
        };
        write!(
            f,
            "\n\n{:<36} {:>10} {:>5} {:>7}",
            "test of the residuals", "statistic", "df", "p"
        )?;
        for (name, test) in [
            ("no correlation, at lags 1 to 10", report.whiteness),
            ("normality (Jarque-Bera)", report.normality),
            ("constant variance (Breusch-Pagan)", report.constant_variance),
        ] {
            if let Some(test) = test {
                let (statistic, df, p) =
                    (test.statistic(), test.degrees_of_freedom, test.p_value());
                write!(f, "\n{name:<36} {statistic:>10.2} {df:>5} {p:>7.3}")?;
            }
        }
        Ok(())
    }
}
