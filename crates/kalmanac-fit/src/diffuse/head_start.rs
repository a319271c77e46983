//! A fast path for the first steps of a large model's diffuse likelihood, in time that is quadratic
//! in the states.
//!
//! The steps are first run in covariance form, by a [`Regression`]. That *draft* is kept if it
//! clearly determines every unknown state. If not, the steps are run again by the augmented
//! square-root filter.

use std::borrow::Borrow;

use kalmanac_core::backend::{BeliefParts, Observation, SensorParts, is_long};
use kalmanac_core::nalgebra::U1;
use kalmanac_core::{Float, LinearMotion, LinearSensor, Reading, Size};
use kalmanac_math::kernel::{self, Shared};
use kalmanac_math::pool::{self, dynamic};
use kalmanac_smooth::backend::{Augmented, CALM_UPDATE, DETERMINED_COEFFICIENT};

use super::Diffuse;
use crate::linear::{Coefficients, Regression};
use crate::tolerance::{MOST_DRAFT_MAGNIFICATION, SEPARATE_COEFFICIENT};
use crate::{F64Reading, Likelihood};

/// The most bytes of steps that are held so that they can be taken again.
const MOST_HELD: usize = 1 << 26;

impl<T: Float, N: Size> Diffuse<T, N> {
    /// Runs some of the `steps`, and returns the belief after them with their likelihood. If it
    /// returns `None`, the caller must run the steps in `taken` before those that are left.
    pub(crate) fn head_start<M: Size, A, B, R>(
        &self,
        steps: &mut impl Iterator<Item = (A, B, R)>,
        taken: &mut Vec<(A, B, R)>,
    ) -> Option<(Self, Likelihood<T>)>
    where
        A: Borrow<LinearMotion<T, N>>,
        B: Borrow<LinearSensor<T, M, N>>,
        R: Reading<f64, M>,
    {
        let (prior, unknown) = self.as_given()?;
        let n = prior.size().value();
        // The regression does not wrap angles.
        if unknown.is_empty() || !kernel::is_large(n) || prior.angles().flags().is_some() {
            return None;
        }
        let (mut draft, mut terms) = (Regression::new(prior, unknown, 0), Terms::default());
        let (mut calm, mut held) = (0, 0);
        for step in steps {
            taken.push(step);
            let [before, (motion, sensor, reading)] =
                [2, 1].map(|back| &taken[taken.len().saturating_sub(back)]);
            let (motion, sensor) = (motion.borrow(), sensor.borrow());
            let (transition, observation) =
                (motion.function().matrix(), sensor.function().matrix());
            if taken.len() == 1 || !std::ptr::eq(before.0.borrow(), motion) {
                terms.transition = terms.transition.max(largest(transition.as_slice()));
                held += 3 * size_of_val(transition.as_slice());
            }
            held += size_of::<(A, B, R)>() + size_of_val(observation.as_slice());
            let has_angles = sensor.angles().flags().is_some();
            if held > MOST_HELD || has_angles || is_long(sensor.noise(), n) {
                return None;
            }

            draft.predict(motion).ok()?;
            terms.slope = terms.slope.max(largest(draft.coefficients.slopes.as_slice()));
            let m = sensor.noise().size();
            let reading = Observation::new(&F64Reading(reading.observation(m).ok()?), m).ok()?;
            let Some(read) = draft.update(sensor, &reading, &[]).ok()? else { continue };
            if read.gain.is_strained {
                return None;
            }
            let whitening =
                read.gain.whiten(pool::diagonal(read.news.shape_generic().1, |_| T::one()));
            let reading = largest(whitening.as_slice()) * largest(observation.as_slice());
            terms.reading = terms.reading.max(reading);

            // The test is cubic, and comes at most once in `n` steps.
            calm = if read.noise_share > CALM_UPDATE.get() { calm + 1 } else { 0 };
            if calm > 0 && calm % n == 0 && terms.are_small_beside(&draft.coefficients) {
                let evidence = &draft.coefficients.evidence;
                if evidence.split(DETERMINED_COEFFICIENT.get()).is_full() {
                    return Self::after(draft, calm);
                }
            }
        }
        terms.are_small_beside(&draft.coefficients).then(|| Self::after(draft, calm))?
    }

    /// The belief and the likelihood that a `draft` has reached. Its last `calm` updates were calm
    /// (see `CALM_UPDATE`).
    fn after(draft: Regression<T, N>, calm: usize) -> Option<(Self, Likelihood<T>)> {
        let Regression { belief, coefficients } = draft;
        let Coefficients { slopes, evidence, likelihood, .. } = coefficients;
        let factor = kernel::cholesky(Shared, &dynamic(belief.uncertainty()));
        let mut augmented =
            Augmented::new(factor, kernel::transpose(&slopes)).given(evidence, calm);
        let (log, plain) = (augmented.log_likelihood(), Self::from(belief));
        let mut next = plain.with(plain.gaussian.mean(), &mut augmented).ok()?;
        next.start.iter_mut().for_each(|start| start.log = log);
        let total = likelihood.and(Likelihood::of(log, 0));
        total.log().is_finite().then_some((next, total))
    }
}

/// The largest entries so far of `F`, of `D`, and of `H` in deviations of the reading. Their
/// product bounds the terms that the evidence was summed from. It is loose if the states have very
/// different units, and the draft is then thrown away.
#[derive(Default)]
struct Terms {
    transition: f64,
    slope: f64,
    reading: f64,
}

impl Terms {
    /// Whether their rounding is small beside what the evidence says of each of the `coefficients`.
    fn are_small_beside<T: Float>(&self, coefficients: &Coefficients<T>) -> bool {
        let bound = self.transition.max(1.0) * self.slope.max(1.0) * self.reading;
        let (evidence, weights) = (&coefficients.evidence, coefficients.evidence.weights());
        let scales = pool::tabulate(evidence.size(), U1, |k, _| weights[k].max(T::of(bound)));
        evidence.split_beside(scales, T::of(SEPARATE_COEFFICIENT)).is_full()
            && coefficients.magnification() < T::of(MOST_DRAFT_MAGNIFICATION)
    }
}

fn largest<T: Float>(entries: &[T]) -> f64 {
    entries.iter().map(|entry| entry.to_f64().abs()).fold(0.0, |a, b| if b > a { b } else { a })
}
