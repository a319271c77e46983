//! Probabilistic data association: an update by several detections, of which at most one is true.
//!
//! With `P_D` the probability of detection, `P_G` that of the gate, `λ` the density of clutter and
//! `pᵢ` the density of detection `i` under the prediction (Bar-Shalom and Tse, 1975):
//!
//! ```text
//! β₀ ∝ 1 - P_D P_G        βᵢ ∝ P_D pᵢ / λ
//! ```
//!
//! The belief becomes the Gaussian with the moments of the prior and each update, mixed by `β`.

use alloc::vec::Vec;

use kalmanac_math::Float;
use kalmanac_math::chi_square::Region;
use nalgebra::Dim;

use crate::belief::Form;
use crate::belief::mixture::{merge, weigh};
use crate::check;
use crate::error::Error;
use crate::filter::GaussianFilter;
use crate::integrands::sensor_integrand;
use crate::model::{Function, Observation, Reading, Sensor};
use crate::part::Changeable;
use crate::space::Space;
use crate::step::{Gate, Request, Stack};
use crate::update::expect;
use crate::verbs::FilterExt;

/// A sensor's misses and false alarms, for the update of probabilistic data association (PDA).
///
/// It tracks one target. Targets that compete for the same detections need an assignment step.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Clutter<T: Float> {
    detection: T,
    density: T,
    gate: Option<f64>,
}

/// The association probabilities from an update in [`Clutter`]: how likely each detection is to be
/// the target's.
#[derive(Clone, Debug, PartialEq)]
pub struct Association<T: Float> {
    probabilities: Vec<T>,
    missed: T,
    log_likelihood: T,
}

impl<T: Float> Association<T> {
    /// For each detection, the probability that it is the target's. Outside the gate it is zero.
    pub fn probabilities(&self) -> &[T] {
        &self.probabilities
    }

    /// The probability that none of the detections is the target's.
    pub fn missed(&self) -> T {
        self.missed
    }

    /// The log of how much likelier the detections are with the target than as clutter alone. Its
    /// sum over frames is a track's score, and it is the likelihood that weighs a mode of an IMM.
    pub fn log_likelihood_ratio(&self) -> T {
        self.log_likelihood
    }
}

impl<T: Float> Clutter<T> {
    /// A clutter model in which the target is detected with the probability `detection`, among
    /// false alarms of uniform `density`.
    ///
    /// `density` is the expected number of false alarms in each unit of the reading's volume, such
    /// as a square metre. For a target that is out of view, give a `detection` of zero, and an
    /// update then leaves the belief unchanged.
    ///
    /// # Errors
    /// If `detection` is not in `[0, 1]`, or `density` is not finite and positive.
    pub fn new(detection: T, density: T) -> Result<Self, Error> {
        check::range(
            "the probability of detection",
            detection.to_f64(),
            detection >= T::zero() && detection <= T::one(),
            "from 0 to 1",
        )?;
        check::positive("the density of clutter", density)?;
        Ok(Self { detection, density, gate: None })
    }

    /// Adds a validation gate, which a true detection passes with this `probability`. Detections
    /// outside it are ignored. With no gate, every detection costs a full update.
    ///
    /// # Errors
    /// If `probability` is not strictly between 0 and 1.
    pub fn with_gate(self, probability: f64) -> Result<Self, Error> {
        check::probability("the probability of the gate", probability)?;
        Ok(Self { gate: Some(probability), ..self })
    }

    /// Updates `state` with one frame of `detections`, by mixing the results of `filter`'s own
    /// update for each.
    ///
    /// A frame may be empty. A detection that is wholly missing, or that the filter rejects, is
    /// taken not to be the target's. A gate on the filter acts like one from `with_gate`, and if
    /// there are several the narrowest decides.
    ///
    /// # Errors
    /// As [`FilterExt::update`](crate::FilterExt::update); if detections lack different components,
    /// so that no one density fits them; if the filter gates several components one by one; or if
    /// no detection is left where detection is certain. The belief is then unchanged.
    pub fn update<G: Function<T>, F: Form>(
        &self,
        filter: &impl GaussianFilter<T, G>,
        state: &mut impl Changeable<T, G::Input, F>,
        sensor: &Sensor<T, G>,
        detections: impl IntoIterator<Item = impl Reading<T, G::Output>>,
    ) -> Result<Association<T>, Error> {
        let belief = state.held();
        sensor_integrand(kalmanac_math::kernel::Shared, belief, sensor)?;
        let size = sensor.noise().size();
        let observe = |detection| Observation::new(&detection, size);
        let detections = detections.into_iter().map(observe).collect::<Result<Vec<_>, _>>()?;
        check_same_components(&detections, size.value())?;
        let passing = self.gate.unwrap_or(1.0).min(passing(&filter.wrappers(), size.value())?);
        let mut probabilities = alloc::vec![T::zero(); detections.len()];
        if self.detection.is_zero() {
            return Ok(Association { probabilities, missed: T::one(), log_likelihood: T::zero() });
        }
        if !F::HAS_COVARIANCE {
            // A direction that is unknown gives a detection no density.
            belief.factor()?;
        }
        let gate = match self.gate.zip(detections.iter().find(|it| !it.is_empty())) {
            Some((probability, first)) => {
                Some((Region::new(probability), expect(filter, belief, sensor, first)?))
            }
            None => None,
        };

        // `1 - P_D P_G`, in an order that keeps a wide gate from rounding to none in `f32`.
        let miss = T::one() - self.detection + self.detection * T::of(1.0 - passing);
        let miss = if miss > T::zero() { miss.ln() } else { T::of(f64::NEG_INFINITY) };
        let (mut beliefs, mut weights) = (alloc::vec![belief.clone()], alloc::vec![miss]);
        let mut taken = Vec::new();
        for (index, detection) in detections.iter().enumerate().filter(|(_, it)| !it.is_empty()) {
            if let Some((region, expectation)) = &gate {
                let innovation = expectation.innovation(detection)?;
                if !region.contains(innovation.nis(), innovation.degrees_of_freedom()) {
                    continue;
                }
            }
            let mut updated = belief.clone();
            let innovation = filter.update(&mut updated, sensor, detection)?;
            if !innovation.is_rejected() {
                let odds = self.detection.ln() - self.density.ln();
                weights.push(odds + innovation.counted_log_likelihood());
                beliefs.push(updated);
                taken.push(index);
            }
        }
        weights.iter().find(|weight| weight.is_finite()).ok_or(Error::NoDetection)?;

        let log_likelihood = weigh(&mut weights, |_| T::zero())?;
        state.replace(merge(&beliefs, |i| weights[i])?)?;
        for (&index, weight) in taken.iter().zip(&weights[1..]) {
            probabilities[index] = weight.exp();
        }
        Ok(Association { probabilities, missed: weights[0].exp(), log_likelihood })
    }
}

/// The probability that the target's detection, of `size` components, passes a filter's gates.
///
/// Gates on the whole reading are nested ellipsoids, so it is that of the smallest. Gates on each
/// component make a box, whose probability has no closed form once the components are correlated.
fn passing(stack: &impl Stack, size: usize) -> Result<f64, Error> {
    stack.requests().try_fold(1.0, |least: f64, request| match request {
        Request::Gate(Gate::Whole(region)) => Ok(least.min(region.probability())),
        Request::Gate(Gate::PerComponent(region)) => {
            check::supported(
                size <= 1,
                "in clutter a detection is taken or left whole, and `Gated::per_component` tests \
                 its components one by one; use `Gated::new`",
            )?;
            Ok(least.min(region.probability()))
        }
        _ => Ok(least),
    })
}

fn check_same_components<T: Float, Y: Space>(
    detections: &[Observation<T, Y>],
    size: usize,
) -> Result<(), Error> {
    let mut present = detections.iter().enumerate().filter(|(_, it)| !it.is_empty());
    let Some((_, first)) = present.next() else { return Ok(()) };
    present.try_for_each(|(index, other)| {
        check::supported_at(
            index,
            (0..size).all(|i| other.has(i) == first.has(i)),
            "a detection must have the same missing components as the others; mark those \
             components missing in every detection, or leave this one out",
        )
    })
}
