//! Saving and loading particles with serde. `docs/checkpoints.md` describes the format.

use kalmanac_core::backend::checkpoint::{
    Format, Source, State, invalid, loaded_log, numbers, point, same, scalar_name, stored_log,
};
use kalmanac_core::backend::{check, check_finite};
use kalmanac_core::nalgebra::Dim;
use kalmanac_core::{Error, Float, Point, Space};
use serde::{Deserialize, Deserializer, Serialize, Serializer, ser};

use crate::particles::Weighed;
use crate::weights::Weight;
use crate::{Particles, Resampling};

const POINTS: &str = "particles";
const OWN: Format = Format { kind: "particles with their own states", space: None };

/// A checkpoint stores each of these enums as its index in these lists.
const SCHEMES: [Resampling; 4] =
    [Resampling::Systematic, Resampling::Stratified, Resampling::Residual, Resampling::Multinomial];
const WEIGHINGS: [Weighed; 3] = [Weighed::Never, Weighed::ByOneUpdate, Weighed::Otherwise];

/// A wrapper that saves and loads [`Particles`] whose states are your own serde type, and not
/// vectors or manifolds. Save `OwnStates(&cloud)`, and load `OwnStates<Particles<State>>`.
#[derive(Clone, Debug)]
pub struct OwnStates<P>(pub P);

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct OfPoints {
    scalar: String,
    size: usize,
    cloud: Cloud<Vec<f64>>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Cloud<V> {
    states: Vec<V>,
    weights: Vec<f64>,
    log_weights: Vec<Option<f64>>,
    effective_size: f64,
    log_likelihood: Option<f64>,
    scheme: u8,
    threshold: f64,
    seed: u64,
    round: u64,
    angles: Vec<usize>,
    /// Both are empty if the next MCMC move has nothing to start from.
    parents: Vec<V>,
    ancestors: Vec<u32>,
    weighed: u8,
}

impl State for OfPoints {
    fn numbers(&self) -> impl Iterator<Item = f64> {
        let Cloud { states, parents, .. } = &self.cloud;
        self.cloud.numbers().chain(states.iter().chain(parents).flatten().copied())
    }
}

impl<V> State for Cloud<V> {
    fn numbers(&self) -> impl Iterator<Item = f64> {
        let logs = self.log_weights.iter().copied().map(loaded_log);
        self.weights.iter().copied().chain(logs).chain([self.effective_size])
    }
}

fn code<V: PartialEq>(list: &[V], value: &V) -> u8 {
    list.iter().take_while(|other| *other != value).count() as u8
}

fn decode<V: Copy>(quantity: &'static str, list: &[V], code: u8) -> Result<V, Error> {
    check::at_most(quantity, code.into(), list.len() - 1)?;
    Ok(list[usize::from(code)])
}

impl<V> Cloud<V> {
    fn of<'a, S>(particles: &'a Particles<S>, store: impl Fn(&'a S) -> V) -> Self {
        let kept = if particles.has_parents { particles.states.len() } else { 0 };
        Self {
            states: particles.states.iter().map(&store).collect(),
            weights: particles.weights.iter().map(|weight| weight.plain).collect(),
            log_weights: particles.weights.iter().map(|weight| stored_log(weight.log)).collect(),
            effective_size: particles.effective_size,
            log_likelihood: stored_log(particles.log_likelihood),
            scheme: code(&SCHEMES, &particles.scheme),
            threshold: particles.threshold,
            seed: particles.seed,
            round: particles.round,
            angles: particles.angles.clone(),
            parents: particles.parents.0[..kept].iter().map(&store).collect(),
            ancestors: particles.parents.1[..kept].to_vec(),
            weighed: code(&WEIGHINGS, &particles.weighed),
        }
    }

    fn restore<S: Clone + Send + Sync>(
        self,
        source: Source,
        load: impl Fn(V) -> Result<S, Error>,
    ) -> Result<Particles<S>, Error> {
        let count = self.states.len();
        check::count("the number of particles", count, Particles::<S>::MAX_COUNT)?;
        let round = self.round;
        check::range("the round", round as f64, (1..1 << 63).contains(&round), "from 1 to 2⁶³")?;
        check::size("the list of weights", count, self.weights.len())?;
        check::size("the list of log-weights", count, self.log_weights.len())?;
        source.check(|| self.check_weights())?;
        let weights = self.weights.iter().zip(&self.log_weights);
        let weights =
            weights.map(|(&plain, &log)| Weight { log: loaded_log(log), plain }).collect();
        let states = self.states.into_iter().map(&load).collect::<Result<_, _>>()?;
        let scheme = decode("the code of the resampling scheme", &SCHEMES, self.scheme)?;
        let mut particles =
            Particles::of_states(states, self.seed).with_resampling(scheme, self.threshold)?;

        check::size("the list of ancestors", self.parents.len(), self.ancestors.len())?;
        if !self.parents.is_empty() {
            check::size("the list of parents", count, self.parents.len())?;
            let last = self.ancestors.iter().max().map_or(0, |&index| index as usize);
            check::at_most("the index of an ancestor", last, count - 1)?;
            let parents = self.parents.into_iter().map(&load).collect::<Result<_, _>>()?;
            (particles.parents, particles.has_parents) = ((parents, self.ancestors), true);
        }
        let log = self.log_likelihood;
        check::range("the log-likelihood", log.unwrap_or(0.0), true, "finite")?;
        particles.weighed = decode("the code of the last weighing", &WEIGHINGS, self.weighed)?;
        (particles.weights, particles.effective_size) = (weights, self.effective_size);
        (particles.log_likelihood, particles.round) = (loaded_log(log), round);
        particles.angles = self.angles;
        Ok(particles)
    }

    /// Requires that the weights agree with their logarithms and their effective size.
    fn check_weights(&self) -> Result<(), Error> {
        let near = |a: f64, b: f64| (a - b).abs() <= 1e-6 * b + 1e-300;
        let weight = |(&plain, &log): (&f64, &Option<f64>)| {
            let log = loaded_log(log);
            let agree = plain >= 0.0 && log <= 1e-6 && near(plain, log.exp());
            check::range("a weight", plain, agree, "the exponential of its log-weight")
        };
        let sum = self.weights.iter().sum();
        check::range("the sum of the weights", sum, near(sum, 1.0), "1")?;
        let (size, squares) = (self.effective_size, self.weights.iter().map(|w| w * w));
        let agree = near(size * squares.sum::<f64>(), 1.0);
        check::range("the effective size", size, agree, "that of the weights")?;
        self.weights.iter().zip(&self.log_weights).try_for_each(weight)
    }
}

/// A cloud with a particle that is not finite is refused, since it could not be loaded.
impl<T: Float, X: Space<Point<T> = P>, P: Point<Scalar = T, Space = X>> Serialize for Particles<P> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let size = X::dim::<T>(&self.states[0]).value();
        let parents = self.parents.0.iter().filter(|_| self.has_parents);
        let usable = |state| {
            check::size("a particle", size, X::dim::<T>(state).value())?;
            check_finite::<T, X>("a particle", state)
        };
        self.states.iter().chain(parents).try_for_each(usable).map_err(ser::Error::custom)?;
        let cloud = Cloud::of(self, numbers::<T, X>);
        let stored = OfPoints { scalar: scalar_name::<T>().into(), size, cloud };
        Format::of::<X>(POINTS).save(&stored, serializer)
    }
}

impl<'de, T: Float, X: Space<Point<T> = P>, P: Point<Scalar = T, Space = X>> Deserialize<'de>
    for Particles<P>
{
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (OfPoints { scalar, size, cloud }, source) =
            Format::of::<X>(POINTS).load(deserializer)?;
        same("scalar", &scalar, scalar_name::<T>())?;
        let particles =
            cloud.restore(source, |stored| point::<T, X>("a particle", size, &stored, source));
        particles.and_then(|particles| particles.angles().map(|_| particles)).map_err(invalid)
    }
}

impl<S: Serialize> Serialize for OwnStates<&Particles<S>> {
    fn serialize<W: Serializer>(&self, serializer: W) -> Result<W::Ok, W::Error> {
        OWN.save(&Cloud::of(self.0, |state| state), serializer)
    }
}

impl<S: Serialize> Serialize for OwnStates<Particles<S>> {
    fn serialize<W: Serializer>(&self, serializer: W) -> Result<W::Ok, W::Error> {
        OwnStates(&self.0).serialize(serializer)
    }
}

impl<'de, S: Deserialize<'de> + Clone + Send + Sync> Deserialize<'de> for OwnStates<Particles<S>> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (cloud, source) = OWN.load::<Cloud<S>, _>(deserializer)?;
        cloud.restore(source, Ok).map(Self).map_err(invalid)
    }
}
