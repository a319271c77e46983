//! The log-likelihood as a function of parameters, on plain and on dual numbers.

use std::borrow::Borrow;
use std::ops::Range;

use kalmanac_core::backend::{Observation, check, converted, is_plain};
use kalmanac_core::{
    Belief, Error, FilterExt, Float, Form, Function, GaussianFilter, Innovation, LinearMotion,
    LinearSensor, Motion, Reading, Sensor, Size, Space,
};
use kalmanac_math::kernel::{Shared, may_be_large};
use kalmanac_math::scalar::Dual;
use kalmanac_smooth::Rejections;
use rayon::prelude::*;

use crate::Diffuse;
use crate::linear::{Memo, Route, by_adjoint};
pub(crate) use crate::outliers::Outliers;
use crate::outliers::{tails, trimming};
use crate::search::Sloped;

/// A model that depends on some parameters, for [`MaximumLikelihood`](crate::MaximumLikelihood) to
/// fit.
pub trait Family: Sync {
    /// The data of one series: its readings, and any times or controls.
    type Series: Sync;

    /// Builds the model for `parameters`, and runs `series` through it by [`Likelihood::new`] or
    /// [`Likelihood::diffuse`]. `T::of` makes constants, and a parameter gets inside a nonlinear
    /// function through [`Parametric`](kalmanac_core::Parametric).
    ///
    /// # Errors
    /// If the parameters make no model, or its filter fails. A fit backs away from such values.
    fn likelihood<T: Float>(
        &self,
        parameters: &[T],
        series: &Self::Series,
    ) -> Result<Likelihood<T>, Error>;
}

/// A log-likelihood, with the number of scalar readings that it covers. The default is that of no
/// data.
///
/// A reading that a gate rejects counts as missing, in both the logarithm and the number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Likelihood<T> {
    log: T,
    count: Rejections,
    /// What [`Outliers::Tails`] adds to `log`.
    tails: T,
    /// What [`Outliers::Trimmed`] adds to `log`.
    trimming: T,
    /// How many numbers' worth of information a gate took from those that it passed.
    lost: f64,
    /// How many states started unknown.
    unknown: usize,
}

impl<T: Float> Default for Likelihood<T> {
    fn default() -> Self {
        Self::of(T::zero(), 0)
    }
}

impl<T: Float> Likelihood<T> {
    /// Filters a series of `(motion, sensor, reading)` from `prior`, and returns its likelihood.
    /// Readings are in `f64`. It takes constant memory, though the gradient of a linear model keeps
    /// a few vectors a step.
    ///
    /// # Errors
    /// At the first step that fails, as an [`Error::AtStep`]. [`Error::MostlyRejected`] if a gate
    /// [rejected most](Rejections::check) of the readings; a fit can still start from such a model.
    pub fn new<X: Space, G, H>(
        filter: &(impl GaussianFilter<T, G> + GaussianFilter<T, H>),
        mut prior: Belief<T, X, impl Form>,
        steps: impl IntoIterator<
            Item = (
                impl Borrow<Motion<T, G>>,
                impl Borrow<Sensor<T, H>>,
                impl Reading<f64, H::Output>,
            ),
        >,
    ) -> Result<Self, Error>
    where
        G: Function<T, Input = X, Output = X>,
        H: Function<T, Input = X>,
    {
        let (mut steps, mut taken) = (steps.into_iter().fuse(), Vec::new());
        if const { !T::NATIVE }
            && is_plain::<T, G>(filter)
            && is_plain::<T, H>(filter)
            && let Some(total) = by_adjoint((&prior, &[]), &mut steps, &mut taken)
        {
            return Ok(total);
        }
        let mut total = Self::default();
        for ((motion, sensor, reading), k) in taken.into_iter().chain(steps).zip(1..) {
            let step = filter
                .predict(&mut prior, motion.borrow())
                .and_then(|()| filter.update(&mut prior, sensor.borrow(), &F64Reading(reading)));
            total.add(&step.map_err(|error| error.at_step(k))?);
        }
        // On dual numbers it is part of a search, which must be able to climb out of such a model.
        if T::NATIVE {
            total.count.check()?;
        }
        Ok(total)
    }

    /// Filters a series of linear `(motion, sensor, reading)` from a [`Diffuse`] start, and returns
    /// its diffuse likelihood. The readings need not determine every state.
    ///
    /// # Errors
    /// At the first step that fails, as an [`Error::AtStep`].
    pub fn diffuse<N: Size, M: Size>(
        mut prior: Diffuse<T, N>,
        steps: impl IntoIterator<
            Item = (
                impl Borrow<LinearMotion<T, N>>,
                impl Borrow<LinearSensor<T, M, N>>,
                impl Reading<f64, M>,
            ),
        >,
    ) -> Result<Self, Error> {
        let (mut steps, mut taken) = (steps.into_iter().fuse(), Vec::new());
        let unknown = prior.unknown_states();
        if const { !T::NATIVE }
            && let Some(start) = prior.as_given()
            && let Some(total) = by_adjoint(start, &mut steps, &mut taken)
        {
            return Ok(Self { unknown, ..total });
        }
        let (mut total, mut done) = (Self::default(), 0);
        if const { T::NATIVE && T::EPSILON == f64::EPSILON && may_be_large::<Shared, N>() }
            && let Some(ahead) = prior.head_start(&mut steps, &mut taken)
        {
            ((prior, total), done) = (ahead, taken.drain(..).len());
        }
        for ((motion, sensor, reading), k) in taken.into_iter().chain(steps).zip(done + 1..) {
            let step = prior
                .predict(motion.borrow())
                .and_then(|()| prior.update(sensor.borrow(), &F64Reading(reading)));
            total = total.and(step.map_err(|error| error.at_step(k))?);
        }
        Ok(Self { unknown, ..total })
    }

    /// Adds one update, for a loop of your own. Wrap its readings in [`F64Reading`].
    pub fn add<M: Size>(&mut self, innovation: &Innovation<T, M>) {
        let (log, count) = (innovation.counted_log_likelihood(), Rejections::of(innovation));
        let (trimming, lost) = trimming(innovation);
        *self = self.and(Self { log, count, tails: tails(innovation), trimming, lost, unknown: 0 });
    }

    /// The log-likelihood. It is minus infinity if a gate [rejected most](Rejections::check) of
    /// what was [added](Self::add), so that such a model never scores best.
    pub fn log(&self) -> T {
        self.count.check().map_or(T::of(f64::NEG_INFINITY), |()| self.log)
    }

    /// How many scalar readings were used, not counting any that a gate rejected.
    pub fn readings(&self) -> usize {
        self.count.passed()
    }

    pub(crate) fn of(log: T, readings: usize) -> Self {
        let count = Rejections::none(readings);
        Self { log, count, tails: T::zero(), trimming: T::zero(), lost: 0.0, unknown: 0 }
    }

    pub(crate) fn and(self, other: Self) -> Self {
        Self {
            log: self.log + other.log,
            count: self.count + other.count,
            tails: self.tails + other.tails,
            trimming: self.trimming + other.trimming,
            lost: self.lost + other.lost,
            unknown: self.unknown + other.unknown,
        }
    }

    pub(crate) fn unknown_states(&self) -> usize {
        self.unknown
    }

    pub(crate) fn rejected(&self) -> usize {
        self.count.rejected()
    }

    pub(crate) fn check_rejections(&self) -> Result<(), Error> {
        self.count.check()
    }

    /// The share of their information that a gate leaves to the readings that it passes.
    pub(crate) fn efficiency(&self) -> f64 {
        1.0 - self.lost / self.readings().max(1) as f64
    }

    pub(crate) fn log_with(&self, outliers: Outliers) -> T {
        match outliers {
            Outliers::Gaps => self.log,
            Outliers::Tails => self.log + self.tails,
            Outliers::Trimmed => self.log + self.trimming,
        }
    }
}

/// How many partial derivatives one pass carries. It is fixed, since each width would compile the
/// user's model again.
pub(crate) const WIDTH: usize = 4;
/// The scalar that a family runs on for its gradient.
pub type Scalar = Dual<f64, WIDTH>;

impl Likelihood<Scalar> {
    fn primal(self) -> Likelihood<f64> {
        let [log, tails, trimming] = [self.log, self.tails, self.trimming].map(|it| it.primal());
        Likelihood {
            log,
            count: self.count,
            tails,
            trimming,
            lost: self.lost,
            unknown: self.unknown,
        }
    }
}

/// Wraps an `f64` reading, so that a filter on any scalar type, dual numbers included, can take it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct F64Reading<R>(pub R);

impl<T: Float, Y: Space, R: Reading<f64, Y>> Reading<T, Y> for F64Reading<R> {
    #[inline(always)]
    fn observation(&self, size: Y::Dim) -> Result<Observation<T, Y>, Error> {
        let Observation { value, observed } = self.0.observation(size)?;
        Ok(Observation { value: converted::<f64, T, Y>(&value, T::of), observed })
    }
}

/// The parameters as the dual numbers of one pass.
struct Pass {
    parameters: Vec<Scalar>,
    /// Which of its partial derivatives belong to wanted parameters, and not to the probe.
    lanes: Range<usize>,
}

impl Pass {
    /// The passes for the parameters `wanted`. If there are several, the first derivative of the
    /// first pass is a probe along all of those at once, which shows every entry of a model that
    /// any will move.
    fn all(parameters: &[f64], wanted: &[usize]) -> Vec<Self> {
        let probe = (wanted.len() > WIDTH).then_some(None);
        let lanes = Vec::from_iter(probe.into_iter().chain(wanted.iter().copied().map(Some)));
        let pass = |lanes: &[Option<usize>]| {
            let seed = |(i, &value): (usize, &f64)| {
                let partial = |j: usize| match lanes.get(j) {
                    // In uneven shares, so that they do not cancel.
                    Some(None) => (i as f64 + 2.0).sqrt().sin(),
                    lane => f64::from(lane == Some(&Some(i))),
                };
                match lanes.contains(&Some(i)) || lanes[0].is_none() && wanted.contains(&i) {
                    true => Scalar::seeded(value, partial),
                    false => Scalar::constant(value),
                }
            };
            let parameters = parameters.iter().enumerate().map(seed).collect();
            Self { parameters, lanes: usize::from(lanes[0].is_none())..lanes.len() }
        };
        lanes.chunks(WIDTH).map(pass).collect()
    }
}

/// The likelihood, its gradient with respect to the parameters `wanted`, and the route by which the
/// series were differentiated. If the route is `known` to be by dual numbers, the passes share
/// nothing, and run in parallel.
pub(crate) fn partials<A: Family>(
    family: &A,
    parameters: &[f64],
    wanted: &[usize],
    series: &[&A::Series],
    outliers: Outliers,
    known: Option<Route>,
) -> Result<(Sloped, Option<Route>), Error> {
    let mut likelihood =
        rough_value(family, parameters, if wanted.is_empty() { series } else { &[] })?;
    let passes = Pass::all(parameters, wanted);
    let of_one = |series: &&A::Series| {
        let run = |pass: &Pass| family.likelihood(&pass.parameters, series);
        let (each, route) = match known {
            Some(Route::Duals) => (in_parallel(&passes, run), Route::Duals),
            _ => Memo::during(passes.len(), || passes.iter().map(run).collect()),
        };
        Ok((each?, route))
    };
    let each = in_parallel(series, of_one)?;
    let mut slopes = Vec::new();
    for (k, pass) in passes.iter().enumerate() {
        let total = each.iter().fold(Likelihood::default(), |total, own| total.and(own.0[k]));
        likelihood = total.primal();
        slopes.extend(pass.lanes.clone().map(|j| total.log_with(outliers).partial::<f64>(j)));
    }
    if outliers == Outliers::Gaps {
        likelihood.check_rejections()?;
    }
    check::log_likelihood(likelihood.log)?;
    check::finite("the gradient of the log-likelihood", &slopes)?;
    let route =
        each.iter().map(|own| own.1).reduce(|a, b| if a == b { a } else { Route::Declined });
    Ok(((likelihood, slopes), route))
}

/// The likelihood, which is finite.
pub(crate) fn value<A: Family>(
    family: &A,
    parameters: &[f64],
    series: &[&A::Series],
) -> Result<Likelihood<f64>, Error> {
    let total = rough_value(family, parameters, series)?;
    total.check_rejections().map(|()| total)
}

/// The likelihood for a search, which is finite however much a gate rejects.
pub(crate) fn rough_value<A: Family>(
    family: &A,
    parameters: &[f64],
    series: &[&A::Series],
) -> Result<Likelihood<f64>, Error> {
    check::finite("the list of parameters", parameters)?;
    let total = match sum(family, parameters, series) {
        Err(Error::MostlyRejected { .. }) => {
            let constants = Vec::from_iter(parameters.iter().copied().map(Scalar::constant));
            sum(family, &constants, series)?.primal()
        }
        total => total?,
    };
    check::log_likelihood(total.log + total.tails)?;
    Ok(total)
}

/// The total likelihood of `series`. It is summed in order, so that threading changes no digit.
fn sum<T: Float, A: Family>(
    family: &A,
    parameters: &[T],
    series: &[&A::Series],
) -> Result<Likelihood<T>, Error> {
    let each = in_parallel(series, |series| family.likelihood(parameters, series))?;
    Ok(each.into_iter().fold(Likelihood::default(), Likelihood::and))
}

/// The result for each of `jobs`, or the error of the first that fails.
fn in_parallel<S: Sync, R: Send>(
    jobs: &[S],
    task: impl Fn(&S) -> Result<R, Error> + Sync + Send,
) -> Result<Vec<R>, Error> {
    let each: Vec<_> = match jobs {
        [only] => vec![task(only)],
        _ => jobs.par_iter().map(task).collect(),
    };
    each.into_iter().collect()
}
