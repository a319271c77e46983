//! The named parts of a structural model, and how their parameters make it.

use std::any::Any;
use std::f64::consts::TAU;
use std::fmt;
use std::sync::Arc;

use kalmanac_core::backend::check;
use kalmanac_core::{Error, Float};
use kalmanac_fit::Parameter;
use kalmanac_fit::backend::Scalar;
use kalmanac_models::Structural;

use crate::arima::Orders;
use crate::input::named;
use crate::tolerance::QUIET_START;

/// A part of a [`StructuralModel`](crate::StructuralModel).
///
/// A component's name, which [`named`](Self::named) changes, is the prefix of its parameters'
/// names: a `cycle` has a `cycle frequency`. Each variance is that of one step's shock.
#[derive(Clone, Debug)]
pub struct Component {
    pub(crate) name: String,
    pub(crate) kind: Kind,
}

#[derive(Clone, Debug)]
pub enum Kind {
    Noise,
    Level,
    Trend,
    SmoothTrend,
    DampedTrend,
    Season { period: f64, harmonics: usize },
    DummySeason { period: usize },
    Cycle { shortest: f64, longest: f64 },
    Arima(Orders),
    Own(Vec<Parameter>, Arc<dyn AnyBlock>),
}

/// A component of your own, for [`Component::own`].
///
/// ```
/// use kalmanac_core::prelude::*;
/// use kalmanac_models::Structural;
/// use kalmanac_series::Block;
///
/// /// A stock that leaks, and is read a step late.
/// struct Leaky;
///
/// impl Block for Leaky {
///     fn build<T: Float>(&self, p: &[T]) -> Result<Structural<T>, Error> {
///         let (zero, one) = (T::of(0.0), T::of(1.0));
///         let noise = Noise::from_variances([p[1], zero])?;
///         Structural::block(&matrix![p[0], zero; one, zero], &noise, &[zero, one], &[])
///     }
/// }
/// ```
pub trait Block: Send + Sync + 'static {
    /// Builds the component's states from its own `parameters`, in the order given. `T::of` makes
    /// constants.
    ///
    /// # Errors
    /// If the parameters make no model. A fit backs away from such values.
    fn build<T: Float>(&self, parameters: &[T]) -> Result<Structural<T>, Error>;
}

/// A [`Block`] on the two scalars that a fit uses.
pub trait AnyBlock: Send + Sync {
    /// Fills `built`, which is an `Option<Result<Structural<T>, Error>>`, from a `Vec<T>`.
    fn build_any(&self, parameters: &dyn Any, built: &mut dyn Any);
}

impl<B: Block> AnyBlock for B {
    fn build_any(&self, parameters: &dyn Any, built: &mut dyn Any) {
        fn on<T: Float>(block: &impl Block, parameters: &dyn Any, built: &mut dyn Any) {
            if let Some(built) = built.downcast_mut() {
                *built = parameters.downcast_ref::<Vec<T>>().map(|it| block.build(it));
            }
        }
        on::<f64>(self, parameters, built);
        on::<Scalar>(self, parameters, built);
    }
}

impl fmt::Debug for dyn AnyBlock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Block")
    }
}

/// Where a search begins.
#[derive(Clone, Copy)]
pub struct Start {
    /// The variance of the noise.
    pub variance: f64,
    /// Whether the other components have far less.
    pub is_quiet: bool,
    /// How far a cycle's period is from its shortest to its longest, by ratio.
    pub place: f64,
}

impl Component {
    pub(crate) fn new(name: &str, kind: Kind) -> Self {
        Self { name: name.to_owned(), kind }
    }

    /// The irregular component, named `noise`, which is independent from step to step. It has a
    /// `variance`.
    pub fn noise() -> Self {
        Self::new("noise", Kind::Noise)
    }

    /// A `level` that walks at random, with a `variance`.
    pub fn level() -> Self {
        Self::new("level", Kind::Level)
    }

    /// A `trend`, and the `trend slope` that it gains at each step. Each walks at random, with a
    /// `variance`.
    pub fn trend() -> Self {
        Self::new("trend", Kind::Trend)
    }

    /// A [`trend`](Self::trend) of which only the slope has shocks.
    pub fn smooth_trend() -> Self {
        Self::new("trend", Kind::SmoothTrend)
    }

    /// A [`trend`](Self::trend) whose slope fades by its `damping`, so that forecasts level off.
    pub fn damped_trend() -> Self {
        Self::new("trend", Kind::DampedTrend)
    }

    /// A trigonometric `season` of `period` steps, which need not be whole, made of this many
    /// `harmonics`. They share a `variance`.
    pub fn season(period: f64, harmonics: usize) -> Self {
        Self::new("season", Kind::Season { period, harmonics })
    }

    /// A `season` with an effect for each of `period` steps, and a `variance` of their sum.
    pub fn dummy_season(period: usize) -> Self {
        Self::new("season", Kind::DummySeason { period })
    }

    /// A stationary `cycle` whose period is between these numbers of steps. It has a `variance`, a
    /// `frequency` in radians a step, and a `damping`.
    pub fn cycle(shortest: f64, longest: f64) -> Self {
        Self::new("cycle", Kind::Cycle { shortest, longest })
    }

    /// A stationary and invertible `arma` process of the orders `ar` and `ma`. Its parameters are
    /// `ar1`, …, `ma1`, … and a `variance`.
    pub fn arma(ar: usize, ma: usize) -> Self {
        Self::new("arma", Kind::Arima(Orders::plain([ar, 0, ma])))
    }

    /// A `block` of your own. Its `parameters` keep the names and the starts that you give them.
    pub fn own(
        name: &str,
        parameters: impl IntoIterator<Item = Parameter>,
        block: impl Block,
    ) -> Self {
        Self::new(name, Kind::Own(parameters.into_iter().collect(), Arc::new(block)))
    }

    /// This component under another `name`.
    #[must_use]
    pub fn named(self, name: &str) -> Self {
        Self::new(name, self.kind)
    }

    /// Requires settings from which parameters can be listed.
    pub(crate) fn check(&self) -> Result<(), Error> {
        let checked = match self.kind {
            Kind::Cycle { shortest, longest } => {
                check::range("the shortest period", shortest, shortest >= 2.0, "at least 2")
                    .and(check::range("the longest period", longest, longest > shortest, "longer"))
            }
            Kind::Season { harmonics, .. } => check::count(
                "the number of harmonics",
                harmonics,
                Structural::<f64>::MAX_STATES / 2,
            ),
            Kind::Arima(orders) => orders.check(),
            _ => Ok(()),
        };
        checked.map_err(|cause| named(&self.name, cause))
    }

    pub(crate) fn parameters(&self, start: Start) -> Vec<Parameter> {
        let name = |own: &str| format!("{} {own}", self.name);
        let shock = if start.is_quiet { QUIET_START * start.variance } else { start.variance };
        let variance = || Parameter::positive(name("variance"), shock);
        let slope = || Parameter::positive(name("slope variance"), QUIET_START * shock);
        let damping = || Parameter::bounded(name("damping"), 0.9, 0.0, 1.0);
        match &self.kind {
            Kind::Noise => vec![Parameter::positive(name("variance"), start.variance)],
            Kind::Level | Kind::DummySeason { .. } => vec![variance()],
            Kind::Season { harmonics, .. } => {
                vec![Parameter::positive(name("variance"), shock / (harmonics * harmonics) as f64)]
            }
            Kind::Trend => vec![variance(), slope()],
            Kind::SmoothTrend => vec![slope()],
            Kind::DampedTrend => vec![variance(), slope(), damping()],
            Kind::Cycle { shortest, longest } => {
                let period = shortest * (longest / shortest).powf(start.place);
                let [start, low, high] = [period, *longest, *shortest].map(|period| TAU / period);
                vec![variance(), Parameter::bounded(name("frequency"), start, low, high), damping()]
            }
            Kind::Arima(orders) => {
                let mut partials = vec![0.0; orders.coefficients()];
                // With all of them zero, the process could not be told from the noise component.
                partials.iter_mut().take(1).for_each(|first| *first = 0.5);
                orders.parameters(&name(""), &partials, start.variance)
            }
            Kind::Own(parameters, _) => parameters.clone(),
        }
    }

    /// How many parameters it has.
    pub(crate) fn count(&self) -> usize {
        match &self.kind {
            Kind::Noise | Kind::Level | Kind::SmoothTrend => 1,
            Kind::Season { .. } | Kind::DummySeason { .. } => 1,
            Kind::Trend => 2,
            Kind::DampedTrend | Kind::Cycle { .. } => 3,
            Kind::Arima(orders) => orders.coefficients() + 1,
            Kind::Own(parameters, _) => parameters.len(),
        }
    }

    /// Whether its second state is a slope.
    pub(crate) fn has_slope(&self) -> bool {
        matches!(self.kind, Kind::Trend | Kind::SmoothTrend | Kind::DampedTrend)
    }

    /// Whether it can take up any constant that is added to the series.
    pub(crate) fn has_unknown_level(&self) -> bool {
        match self.kind {
            Kind::Arima(orders) => orders.lags(1) > 0,
            _ => self.has_slope() || matches!(self.kind, Kind::Level),
        }
    }

    /// Its states, given its parameters `p`. Noise has none.
    pub(crate) fn build<T: Float>(&self, p: &[T]) -> Result<Option<Structural<T>>, Error> {
        let built = match &self.kind {
            Kind::Noise => return Ok(None),
            Kind::Level => Structural::level(p[0]),
            Kind::Trend => Structural::trend(p[0], p[1]),
            Kind::SmoothTrend => Structural::trend(T::zero(), p[0]),
            Kind::DampedTrend => Structural::damped_trend(p[0], p[1], p[2]),
            Kind::Season { period, harmonics } => {
                Structural::seasonal(*period, &vec![p[0]; *harmonics])
            }
            Kind::DummySeason { period } => Structural::dummy_seasonal(*period, p[0]),
            Kind::Cycle { .. } => Structural::cycle(p[1], p[2], p[0]),
            Kind::Arima(orders) => orders.build(p),
            Kind::Own(_, block) => {
                let (mut built, reason) = (None, "a block runs only on the scalars of a fit");
                block.build_any(&p.to_vec(), &mut built);
                built.unwrap_or(Err(Error::Unsupported { reason, index: None }))
            }
        };
        built.map(Some).map_err(|cause| named(&self.name, cause))
    }
}

/// Pairs each component with its own slice of `all` the parameters.
pub fn shared_out<'a, P>(
    components: &'a [Component],
    all: &'a [P],
) -> impl Iterator<Item = (&'a Component, &'a [P])> {
    components.iter().scan(all, |rest, it| Some((it, rest.split_off(..it.count())?)))
}

/// The states of all the `components`, and the variance of their noise.
pub fn sum<T: Float>(components: &[Component], all: &[T]) -> Result<(Structural<T>, T), Error> {
    let (mut parts, mut noise) = (Vec::new(), T::zero());
    for (component, own) in shared_out(components, all) {
        match component.build(own)? {
            Some(part) => parts.push(part),
            None => noise += own[0],
        }
    }
    let reason =
        "the model needs a component other than noise; for a regression, use `SeasonalArima`";
    let states = parts.into_iter().reduce(Structural::stack);
    Ok((states.ok_or(Error::Unsupported { reason, index: None })?, noise))
}
