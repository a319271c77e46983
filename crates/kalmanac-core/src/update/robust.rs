//! Down-weighting outliers.

use nalgebra::U1;

use crate::joint::{Joint, Remainder};
use crate::kernel::{self, Shared, plain};
use crate::moments::Regression;
use crate::pool::{filled, tabulate};
use crate::reading::Observation;
use crate::{
    Belief, DimOf, Error, Float, Form, Function, GaussianFilter, Innovation, Sensor, check,
};

/// A filter whose sensor noise has heavy tails, so that an outlier pulls less instead of more.
///
/// It reweights each whitened component of the noise until the weights settle, on one
/// linearisation. Unlike a gate it never ignores a reading, so it cannot lock itself out.
/// The innovation that it returns is the unweighted one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Robust<A> {
    filter: A,
    loss: Loss,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Loss {
    Huber(f64),
    StudentT(f64),
}

impl<A> Robust<A> {
    const ROUNDS: usize = 100;

    /// Huber's loss: the pull of a component stops growing past `threshold` standard deviations of
    /// the sensor noise. 1.345 keeps 95% of the efficiency on Gaussian noise.
    ///
    /// # Errors
    /// If `threshold` is not positive.
    pub fn huber(filter: A, threshold: f64) -> Result<Self, Error> {
        check::positive("the Huber threshold", threshold)?;
        Ok(Self { filter, loss: Loss::Huber(threshold) })
    }

    /// Student's t noise: the pull of a far outlier falls back to zero. 4 is a usual choice.
    ///
    /// # Errors
    /// If `degrees_of_freedom` is not positive.
    pub fn student_t(filter: A, degrees_of_freedom: f64) -> Result<Self, Error> {
        check::positive("the degrees of freedom", degrees_of_freedom)?;
        Ok(Self { filter, loss: Loss::StudentT(degrees_of_freedom) })
    }

    /// By how much to widen a standard deviation that `error` of them contradict.
    fn widening<T: Float>(&self, error: T) -> T {
        match self.loss {
            Loss::Huber(threshold) => (error.abs() / T::of(threshold)).max(T::one()).sqrt(),
            Loss::StudentT(nu) => error.hypot(T::of(nu).sqrt()) / T::of(nu + 1.0).sqrt(),
        }
    }

    fn reweigh<T: Float, G: Function<T>, F: Form>(
        &self,
        belief: &mut Belief<T, G::Input, F>,
        sensor: &Sensor<T, G>,
        observation: &Observation<T, G::Output>,
    ) -> Result<Innovation<T, DimOf<G::Output>>, Error>
    where
        A: GaussianFilter<T, G>,
    {
        let line = Regression::of_sensor(&self.filter, belief, sensor)?;
        let (joint, pivots) = (line.with_noise(Some(sensor.noise())), observation.pivots());
        let residual = observation.residual(Shared, &line.mean, sensor.angles())?;
        let mut conditional = F::condition(Shared, belief.spread(), joint, pivots)?;
        let innovation = Innovation::new(residual.clone(), conditional.outcome.clone());

        let (noise, m) = (joint.unexplained(pivots), sensor.noise().size());
        let mut widths = filled(m, U1, T::one());
        for _ in 0..Self::ROUNDS {
            let left = kernel::subtract_product(
                Shared,
                &residual,
                joint.slope,
                plain(&conditional.correction(Shared, &residual)),
            );
            let errors = Innovation::new(left, noise.clone()).standardized();
            let next = tabulate(m, U1, |i, _| self.widening(errors[i]));
            if next
                .iter()
                .zip(widths.iter())
                .all(|(&next, &last)| (next - last).abs() <= last * T::of(T::EPSILON).sqrt())
            {
                break;
            }
            widths = next;
            let matrix = kernel::scale_columns(Shared, &noise.root(Shared), |j| widths[j]);
            let widened = Remainder { matrix, factored: true };
            conditional = F::condition(
                Shared,
                belief.spread(),
                Joint { remainder: Some(&widened), noise: None, ..joint },
                pivots,
            )?;
        }
        belief.commit(belief.corrected(
            Shared,
            &conditional.correction(Shared, &residual),
            conditional.spread,
        )?);
        Ok(innovation)
    }
}

wrapper!([] Robust<A>, |this, belief, sensor, observation| this.reweigh(belief, sensor, &observation));
