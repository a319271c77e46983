//! One series under a model: its likelihood, and the E step.

use kalmanac_core::backend::{Angles, BeliefParts, Observation, SensorParts, check};
use kalmanac_core::nalgebra::{DMatrix, DVector, Dyn, U1};
use kalmanac_core::{Error, FilterExt, Gaussian, LinearMotion, Matrix, Size};
use kalmanac_kf::Kf;
use kalmanac_math::pool::{Scratch, column, resized, tabulate};
use kalmanac_smooth::Trajectory;

use super::Model;
use crate::Likelihood;
use crate::linear::{self, Problem, Score, Step, dynamic_reading};

/// The readings and controls of one series, from [`Em::series`](super::Em::series).
#[derive(Clone, Debug)]
pub struct EmSeries<N: Size, M: Size> {
    /// Those of `x₀`, `x₁`, ….
    pub(super) readings: Vec<Observation<f64, M>>,
    /// `B u` for each step.
    pub(super) pushes: Option<Vec<Scratch<f64, N>>>,
}

/// The result of the E step.
pub struct Smoothed<N: Size> {
    pub beliefs: Vec<Gaussian<f64, N>>,
    pub lag_one: Vec<Matrix<f64, N, N>>,
    pub log_likelihood: f64,
}

impl<N: Size, M: Size> EmSeries<N, M> {
    /// `B u` for the step into `x_k`.
    pub(super) fn push(&self, k: usize) -> Option<DVector<f64>> {
        self.pushes.as_ref().map(|pushes| column(&pushes[k - 1]))
    }

    /// Makes `motion` that of `model` for the step into `x_k`.
    fn control(
        &self,
        motion: &mut LinearMotion<f64, N>,
        model: &Model<N, M>,
        k: usize,
    ) -> Result<(), Error> {
        if let Some(pushes) = &self.pushes {
            let (own, push) = (model.motion.function().offset(), &pushes[k - 1]);
            check::size("the effect of the control", own.nrows(), push.nrows())?;
            let offset = tabulate(own.shape_generic().0, U1, |i, _| own[i] + push[i]);
            *motion.function_mut() = motion.function().clone().with_offset(&offset.0)?;
        }
        Ok(())
    }

    fn likelihood(&self, model: &Model<N, M>) -> Result<Likelihood<f64>, Error> {
        let (mut belief, mut motion) = (model.prior.clone(), model.motion.clone());
        let mut total = Likelihood::default();
        for (k, reading) in self.readings.iter().enumerate() {
            if k > 0 {
                self.control(&mut motion, model, k)?;
                Kf.predict(&mut belief, &motion).map_err(|error| error.at_step(k))?;
            }
            total.add(&Kf.update(&mut belief, &model.sensor, reading).map_err(|it| it.at_step(k))?);
        }
        Ok(total)
    }

    /// The series' likelihood, and the gradients of its logarithm with respect to `[F, Q, b]`,
    /// `[H, R, c]` and `[m₀, P₀, nothing]`. Unlike the moments of the E step, they stay accurate as
    /// a noise falls to zero.
    pub(super) fn score(
        &self,
        model: &Model<N, M>,
    ) -> Result<(Likelihood<f64>, [[DMatrix<f64>; 3]; 3]), Error> {
        let Model { prior, motion, sensor } = model;
        let (n, m) = (prior.size().value(), sensor.noise().size().value());
        let mut models =
            vec![linear::Model::of(sensor.function(), sensor.noise(), sensor.angles())?];
        let (mut steps, mut motion) = (Vec::new(), motion.clone());
        for (k, Observation { value, observed }) in self.readings.iter().enumerate() {
            if k == 1 || k > 1 && self.pushes.is_some() {
                self.control(&mut motion, model, k)?;
                models.push(linear::Model::of(motion.function(), motion.noise(), &Angles::NONE)?);
            }
            let reading =
                dynamic_reading(value.as_slice(), observed.as_ref().map(|it| it.as_slice()));
            steps.push(Step { motion: (k > 0).then(|| models.len() - 1), sensor: 0, reading });
        }

        let all = |rows: usize, columns: usize| {
            Vec::from_iter((0..columns).flat_map(|j| (0..rows).map(move |i| (i, j))))
        };
        let entries =
            |rows: usize, columns: usize| [all(rows, columns), all(rows, 1), all(rows, rows)];
        let mut wanted = vec![entries(n, 0), entries(m, n)];
        wanted.resize(1 + models.len(), entries(n, n));
        let (mean, covariance) = (resized(prior.mean()), resized(&prior.covariance()));
        let angles = Angles::of(Dyn(n), |i| prior.angles().is_marked(i));
        let prior = Gaussian::from_parts(mean, covariance, angles);
        let Score { likelihood, slopes, .. } =
            Problem { prior, unknown: Vec::new(), models, steps }.score(&wanted)?;

        let sum = |models: &[[Vec<f64>; 3]], part: usize, (rows, columns): (usize, usize)| {
            let each = models.iter().map(|it| DMatrix::from_column_slice(rows, columns, &it[part]));
            each.fold(DMatrix::zeros(rows, columns), |sum, own| sum + own)
        };
        let parts = |models: &[[Vec<f64>; 3]], rows: usize| {
            [sum(models, 0, (rows, n)), sum(models, 2, (rows, rows)), sum(models, 1, (rows, 1))]
        };
        let by_prior =
            [sum(&slopes[..1], 1, (n, 1)), sum(&slopes[..1], 2, (n, n)), DMatrix::zeros(0, 1)];
        Ok((likelihood, [parts(&slopes[2..], n), parts(&slopes[1..2], m), by_prior]))
    }

    pub(super) fn expect(&self, model: &Model<N, M>) -> Result<Smoothed<N>, Error> {
        let (mut track, mut motion, mut log_likelihood) =
            (Trajectory::new(model.prior.clone()), model.motion.clone(), 0.0);
        for (k, reading) in self.readings.iter().enumerate() {
            if k > 0 {
                self.control(&mut motion, model, k)?;
                track.predict(&Kf, &motion)?;
            }
            log_likelihood += Kf
                .update(&mut track, &model.sensor, reading)
                .map_err(|error| error.at_step(k))?
                .log_likelihood();
        }
        check::log_likelihood(log_likelihood)?;
        let beliefs = track.smooth()?;
        Ok(Smoothed { lag_one: track.lag_one_covariances(&beliefs)?, beliefs, log_likelihood })
    }
}

impl<N: Size, M: Size> Model<N, M> {
    pub(super) fn likelihood(&self, series: &[EmSeries<N, M>]) -> Result<Likelihood<f64>, Error> {
        let mut total = Likelihood::default();
        for series in series {
            total = total.and(series.likelihood(self)?);
        }
        check::log_likelihood(total.log()).map(|()| total)
    }

    /// The E step on each series, and the sum of their log-likelihoods.
    pub(super) fn expect(
        &self,
        series: &[EmSeries<N, M>],
    ) -> Result<(Vec<Smoothed<N>>, f64), Error> {
        let each: Vec<_> = series.iter().map(|it| it.expect(self)).collect::<Result<_, _>>()?;
        let sum = each.iter().map(|smoothed| smoothed.log_likelihood).sum();
        Ok((each, sum))
    }
}
