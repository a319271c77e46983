//! One series under a model: its likelihood, and the E step.

use kalmanac_core::backend::{Observation, check};
use kalmanac_core::nalgebra::{DVector, U1};
use kalmanac_core::{Error, FilterExt, Gaussian, Innovation, LinearMotion, Matrix, Size};
use kalmanac_kf::Kf;
use kalmanac_math::pool::{Scratch, column, tabulate};
use kalmanac_smooth::Trajectory;

use super::Model;
use crate::Likelihood;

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

    /// Adds its likelihood to `total`. `watch` sees the beliefs before and after each reading, and
    /// its innovation.
    pub(super) fn filter(
        &self,
        model: &Model<N, M>,
        total: &mut Likelihood<f64>,
        mut watch: impl FnMut(&Gaussian<f64, N>, &Gaussian<f64, N>, &Innovation<f64, M>),
    ) -> Result<(), Error> {
        let (mut belief, mut motion) = (model.prior.clone(), model.motion.clone());
        for (k, reading) in self.readings.iter().enumerate() {
            if k > 0 {
                self.control(&mut motion, model, k)?;
                Kf.predict(&mut belief, &motion).map_err(|error| error.at_step(k))?;
            }
            let predicted = belief.clone();
            let innovation =
                Kf.update(&mut belief, &model.sensor, reading).map_err(|error| error.at_step(k))?;
            watch(&predicted, &belief, &innovation);
            total.add(&innovation);
        }
        check::log_likelihood(total.log())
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
        series.iter().try_for_each(|series| series.filter(self, &mut total, |_, _, _| {}))?;
        Ok(total)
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
