//! Sequential importance resampling, for any type of state.

use std::mem::take;
use std::sync::atomic::{AtomicUsize, Ordering};

use kalmanac_core::Error;
use kalmanac_core::backend::check;

use crate::blocks::{self, BLOCK};
use crate::weights::{Block, Weight, reweigh, usable};
use crate::{Random, Resampling};

/// A particle filter: a weighted cloud of states of type `S`.
///
/// With a vector or a manifold for `S`, [`predict`](Self::predict) and [`update`](Self::update)
/// take the models of the Gaussian filters. For any other dynamics or likelihood, and any `S`,
/// there are [`propagate`](Self::propagate), [`weigh`](Self::weigh) and [`propose`](Self::propose).
///
/// The cloud is resampled at the start of a move if its effective size has fallen below a
/// threshold, by default half the number of particles. A step that fails changes nothing, not even
/// the random stream.
#[derive(Clone, Debug)]
pub struct Particles<S> {
    pub(crate) states: Vec<S>,
    pub(crate) weights: Vec<Weight>,
    pub(crate) effective_size: f64,
    pub(crate) log_likelihood: f64,
    pub(crate) scheme: Resampling,
    pub(crate) threshold: f64,
    pub(crate) seed: u64,
    /// How many rounds of random numbers have been used.
    pub(crate) round: u64,
    /// The components that are angles.
    pub(crate) angles: Vec<usize>,
    /// The previous generation, and the index of each particle's parent in it. It is valid if
    /// `has_parents`.
    pub(crate) parents: (Vec<S>, Vec<u32>),
    pub(crate) has_parents: bool,
    pub(crate) weighed: Weighed,
    spare: Spare<S>,
}

/// What has weighed the particles since they last moved.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Weighed {
    Never,
    /// Exactly one `update`, in the previous round, so that its random draws can be repeated.
    ByOneUpdate,
    Otherwise,
}

/// Where a step writes until it has succeeded.
#[derive(Clone, Debug)]
struct Spare<S> {
    states: Vec<S>,
    ancestors: Vec<u32>,
    weights: Vec<Weight>,
    blocks: Vec<Result<Block, Error>>,
}

impl<S: Clone + Send + Sync> Particles<S> {
    /// The largest number of particles allowed.
    pub const MAX_COUNT: usize = 100_000_000;

    /// Creates `count` equally weighted particles by calling `draw` for each.
    ///
    /// # Errors
    /// If `count` is zero or above [`MAX_COUNT`](Self::MAX_COUNT), or the states would take more
    /// than 20 GB.
    pub fn from_fn(
        count: usize,
        seed: u64,
        mut draw: impl FnMut(&mut Random) -> S,
    ) -> Result<Self, Error> {
        check::count("the number of particles", count, Self::MAX_COUNT)?;
        check::table("the size of all particles in words", count, size_of::<S>().div_ceil(8))?;
        let mut random = Random::new(seed, 0, 0);
        Ok(Self::of_states((0..count).map(|_| draw(&mut random)).collect(), seed))
    }

    /// These particles, equally weighted.
    pub(crate) fn of_states(states: Vec<S>, seed: u64) -> Self {
        let count = states.len();
        let weights = vec![Weight::equal(count); count];
        let blocks = vec![Ok(Block::default()); count.div_ceil(BLOCK)];
        let spare = Spare {
            states: states.clone(),
            ancestors: vec![0; count],
            weights: weights.clone(),
            blocks,
        };
        Self {
            parents: (states.clone(), vec![0; count]),
            has_parents: false,
            weighed: Weighed::Never,
            states,
            weights,
            effective_size: count as f64,
            log_likelihood: 0.0,
            scheme: Resampling::default(),
            threshold: 0.5,
            seed,
            round: 1,
            angles: Vec::new(),
            spare,
        }
    }

    /// Sets how and when the cloud is resampled: by `scheme`, at the start of a move, if the
    /// effective size is below `threshold` times the number of particles.
    ///
    /// A threshold of 0 never resamples, and one of 1 resamples whenever the weights are unequal.
    ///
    /// # Errors
    /// If `threshold` is not in `[0, 1]`.
    pub fn with_resampling(self, scheme: Resampling, threshold: f64) -> Result<Self, Error> {
        check::range(
            "the resampling threshold",
            threshold,
            (0.0..=1.0).contains(&threshold),
            "from 0 to 1",
        )?;
        Ok(Self { scheme, threshold, ..self })
    }

    /// The state of each particle.
    pub fn states(&self) -> &[S] {
        &self.states
    }

    /// Each state with its weight. The weights sum to one.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&S, f64)> + Clone {
        self.states.iter().zip(self.weights.iter().map(|weight| weight.plain))
    }

    /// The effective sample size, `1 / Σ w²`: the number of equally weighted particles that would
    /// be as informative.
    pub fn effective_size(&self) -> f64 {
        self.effective_size
    }

    /// The log of an unbiased estimate of the likelihood of all the readings so far.
    pub fn log_likelihood(&self) -> f64 {
        self.log_likelihood
    }

    /// Moves each particle to `transition(state, random)`.
    pub fn propagate(&mut self, transition: impl Fn(&S, &mut Random) -> S + Sync) {
        // Only the closure can fail, and this one does not.
        let _ = self.try_propagate(|from, to, random| {
            *to = transition(from, random);
            Ok(())
        });
    }

    /// Weighs each particle by a reading's `log_likelihood(state)`, which may be minus infinity.
    /// Returns the log-likelihood of that reading.
    ///
    /// # Errors
    /// If a log-likelihood is NaN or plus infinity, or all are minus infinity.
    pub fn weigh(&mut self, log_likelihood: impl Fn(&S) -> f64 + Sync) -> Result<f64, Error> {
        let totals = self.draft_weights(|state, _| Ok(log_likelihood(state)))?;
        Ok(self.commit_weights(totals))
    }

    /// Moves and weighs the particles in one step, using a proposal distribution that may depend on
    /// the reading.
    ///
    /// `proposal(parent, random)` draws a state, and `log_weight(parent, state)` is
    /// `ln p(reading | state) + ln p(state | parent) - ln q(state | parent)`. Returns the
    /// log-likelihood of the reading.
    ///
    /// # Errors
    /// As [`weigh`](Self::weigh).
    pub fn propose(
        &mut self,
        proposal: impl Fn(&S, &mut Random) -> S + Sync,
        log_weight: impl Fn(&S, &S) -> f64 + Sync,
    ) -> Result<f64, Error> {
        let resampled = self.draft_move(|_, from, to, random| {
            *to = proposal(from, random);
            Ok(())
        })?;
        let (states, weights, equal) =
            (&self.states, &self.weights, Weight::equal(self.states.len()));
        let Spare { states: drafts, ancestors, weights: new, blocks } = &mut self.spare;
        let prior = |i: usize| if resampled { equal.log } else { weights[i].log };
        let totals = reweigh(new, blocks, (self.seed, self.round), |i, _| {
            Ok((prior(i), log_weight(&states[ancestors[i] as usize], &drafts[i])))
        })?;
        self.commit_move(resampled);
        Ok(self.commit_weights(totals))
    }

    /// Resamples the cloud if it is due, and then spreads the duplicates apart by `sweeps` of
    /// Metropolis-Hastings.
    ///
    /// Each sweep proposes a new state from the particle's parent, and accepts it by the ratio of
    /// the likelihoods. Returns the fraction of proposals accepted, or `None` if resampling was not
    /// due or there is no move to redraw.
    ///
    /// `transition` must be that of the last move, and `log_likelihood` that of all readings since.
    ///
    /// # Errors
    /// If `sweeps` is zero or above 10,000, or a log-likelihood is NaN or plus infinity.
    pub fn resample_move(
        &mut self,
        sweeps: usize,
        transition: impl Fn(&S, &mut Random) -> S + Sync,
        log_likelihood: impl Fn(&S) -> f64 + Sync,
    ) -> Result<Option<f64>, Error> {
        let redraw = |from: &S, to: &mut S, random: &mut Random| {
            *to = transition(from, random);
            Ok(())
        };
        self.try_resample_move(sweeps, redraw, |state, _| Ok(log_likelihood(state)), 0)
    }

    pub(crate) fn try_propagate<R: From<Random>>(
        &mut self,
        transition: impl Fn(&S, &mut S, &mut R) -> Result<(), Error> + Sync,
    ) -> Result<(), Error> {
        let resampled = self.draft_move(
            #[inline(always)]
            |_, from, to, random| transition(from, to, random),
        )?;
        self.commit_move(resampled);
        Ok(())
    }

    pub(crate) fn try_update(
        &mut self,
        log_likelihood: impl Fn(&S, &mut Random) -> Result<f64, Error> + Sync,
    ) -> Result<f64, Error> {
        let is_first = self.weighed == Weighed::Never;
        let totals = self.draft_weights(log_likelihood)?;
        let log_total = self.commit_weights(totals);
        if is_first {
            self.weighed = Weighed::ByOneUpdate;
        }
        Ok(log_total)
    }

    /// The resample-move step, where the likelihood may make `draws` random draws of its own. If it
    /// does, the chain runs on the state and those draws together, which is pseudo-marginal
    /// Metropolis-Hastings. A particle must then keep the likelihood that it was weighed by, since
    /// fresh draws would come from their prior and not from the posterior.
    pub(crate) fn try_resample_move(
        &mut self,
        sweeps: usize,
        transition: impl Fn(&S, &mut S, &mut Random) -> Result<(), Error> + Sync,
        log_likelihood: impl Fn(&S, &mut Random) -> Result<f64, Error> + Sync,
        draws: usize,
    ) -> Result<Option<f64>, Error> {
        check::count("the number of sweeps", sweeps, 10_000)?;
        if !self.has_parents || !self.is_due() {
            return Ok(None);
        }
        check::supported(
            draws == 0 || self.weighed == Weighed::ByOneUpdate,
            "to rejuvenate with noise inside the sensor, just one `update` must have weighed the \
             particles since they moved; combine the readings into one `update`",
        )?;
        let log_total = (draws > 0).then(|| self.repeat_update(&log_likelihood)).transpose()?;
        let (parents, shares) = (take(&mut self.parents), take(&mut self.spare.weights));
        let accepted = AtomicUsize::new(0);
        let result = self.draft_move(|i, from, to, random: &mut Random| {
            to.clone_from(from);
            let mut candidate = from.clone();
            let mut current = match log_total {
                Some(log_total) => shares[i].log + log_total,
                None => usable(log_likelihood(from, random)?, i)?,
            };
            for _ in 0..sweeps {
                transition(&parents.0[parents.1[i] as usize], &mut candidate, random)?;
                let proposed = usable(log_likelihood(&candidate, random)?, i)?;
                if random.uniform().ln() < proposed - current {
                    std::mem::swap(to, &mut candidate);
                    current = proposed;
                    accepted.fetch_add(1, Ordering::Relaxed);
                }
            }
            Ok(())
        });
        (self.parents, self.spare.weights) = (parents, shares);
        self.commit_move(result?);
        self.has_parents = false;
        Ok(Some(accepted.into_inner() as f64 / (sweeps * self.states.len()) as f64))
    }

    /// Recomputes the likelihoods of the last update from the same random numbers. Writes them,
    /// normalised, to the spare weights, and returns the log of their sum.
    fn repeat_update(
        &mut self,
        log_likelihood: impl Fn(&S, &mut Random) -> Result<f64, Error> + Sync,
    ) -> Result<f64, Error> {
        let Spare { weights, blocks, .. } = &mut self.spare;
        let term = |i, random: &mut Random| Ok((0.0, log_likelihood(&self.states[i], random)?));
        Ok(reweigh(weights, blocks, (self.seed, self.round - 1), term)?.0)
    }

    /// Writes the current weights times these likelihoods to the spare weights. Returns what
    /// [`reweigh`] does.
    fn draft_weights(
        &mut self,
        log_likelihood: impl Fn(&S, &mut Random) -> Result<f64, Error> + Sync,
    ) -> Result<(f64, f64), Error> {
        let (states, weights) = (&self.states, &self.weights);
        let term = |i: usize, random: &mut Random| {
            Ok((weights[i].log, log_likelihood(&states[i], random)?))
        };
        reweigh(&mut self.spare.weights, &mut self.spare.blocks, (self.seed, self.round), term)
    }

    fn is_due(&self) -> bool {
        self.effective_size < self.threshold * self.states.len() as f64
    }

    /// Chooses ancestors, and writes `transition(ancestor's index, ancestor, new, random)` to the
    /// spare states. Returns whether it resampled.
    fn draft_move<R: From<Random>>(
        &mut self,
        transition: impl Fn(usize, &S, &mut S, &mut R) -> Result<(), Error> + Sync,
    ) -> Result<bool, Error> {
        let (resample, seed, round, states) = (self.is_due(), self.seed, self.round, &self.states);
        let Spare { states: drafts, ancestors, blocks, .. } = &mut self.spare;
        if resample {
            let mut random = Random::new(seed, round, blocks::RESAMPLING);
            self.scheme.choose(self.weights.iter().map(|weight| weight.plain), ancestors, || {
                random.uniform()
            });
        } else {
            ancestors.iter_mut().zip(0..).for_each(|(ancestor, i)| *ancestor = i);
        }
        blocks::for_each(drafts, blocks, |block, drafts, result| {
            let mut random = R::from(Random::new(seed, round, block as u64));
            let mut pairs = drafts.iter_mut().zip(&ancestors[block * BLOCK..]);
            let outcome = pairs.try_for_each(|(draft, &i)| {
                transition(i as usize, &states[i as usize], draft, &mut random)
            });
            *result = outcome.map(|()| Block::default());
        });
        blocks.iter().try_for_each(|block| block.as_ref().map(drop).map_err(Clone::clone))?;
        Ok(resample)
    }

    fn commit_move(&mut self, resampled: bool) {
        std::mem::swap(&mut self.parents.0, &mut self.states);
        std::mem::swap(&mut self.states, &mut self.spare.states);
        std::mem::swap(&mut self.parents.1, &mut self.spare.ancestors);
        (self.has_parents, self.weighed, self.round) = (true, Weighed::Never, self.round + 1);
        if resampled {
            self.weights.fill(Weight::equal(self.states.len()));
            self.effective_size = self.states.len() as f64;
        }
    }

    fn commit_weights(&mut self, (log_total, effective_size): (f64, f64)) -> f64 {
        std::mem::swap(&mut self.weights, &mut self.spare.weights);
        (self.effective_size, self.round) = (effective_size, self.round + 1);
        self.weighed = Weighed::Otherwise;
        self.log_likelihood += log_total;
        log_total
    }
}
