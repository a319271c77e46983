//! A reading as linear equations in ensemble space.
//!
//! Let `A` and `Y` be the offsets from the mean of the `N` members and of their predicted readings,
//! each over `√(N - 1)`. The state is then `x̄ + A z` and the reading is `ȳ + Y z + w`, for a
//! standard normal `z`. So every update is a linear update of `z`, which has only `N` components.

use std::sync::OnceLock;

use kalmanac_core::backend::{
    Angles, NoiseParts, Observation, SensorParts, check, check_finite, check_output, check_sizes,
    clear_unread, coordinates, mean_squares, reading_angles,
};
use kalmanac_core::nalgebra::{Dim, Dyn, U1};
use kalmanac_core::{DimOf, Error, Float, Function, PointOf, Reading, Sensor, Space};
use kalmanac_math::kernel::{self, Shared};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::tolerance::ACCUMULATED_ROUNDING;

use crate::Ensemble;
use crate::ensemble::normals;
use crate::spread::{Spread, each};

/// Independent equations `slopeᵢᵀ z + wᵢ = residualᵢ`, a column each.
pub struct Equations {
    pub slopes: Scratch<f64, Dyn, Dyn>,
    pub residuals: Scratch<f64, Dyn, Dyn>,
    /// The variance of each `wᵢ`.
    pub variances: Scratch<f64, Dyn>,
    /// If the noise was correlated, entry `(i, j)` is the coefficient of component `i` in
    /// decorrelated equation `j`. It carries the components' rounding errors to the equations.
    pub mixing: Option<Scratch<f64, Dyn, Dyn>>,
}

/// Where an analysis gets its equations.
pub trait Source: Sync {
    /// The number of members.
    fn count(&self) -> usize;

    /// The equations of the listed `(component, weight)`. Each noise variance is divided by its
    /// weight.
    fn equations(&self, components: &[(usize, f64)]) -> Equations;

    /// The largest spread in this component that rounding error alone could build up over many
    /// steps.
    fn rounding(&self, component: usize) -> f64;

    /// The fraction of `rounding` that a single step contributes.
    fn fresh_share(&self) -> f64;
}

/// Each member's predicted reading, and the actual reading.
pub struct Readings<'a, T: Float, H: Function<T>> {
    sensor: &'a Sensor<T, H>,
    pub observation: Observation<T, H::Output>,
    angles: Angles<DimOf<H::Output>>,
    outputs: Spread<T, H::Output>,
    residual: Scratch<T, DimOf<H::Output>>,
    /// The square root of the noise covariance, if the noise is correlated.
    factor: Option<Scratch<T, DimOf<H::Output>, DimOf<H::Output>>>,
    ensemble: &'a Ensemble<T, H::Input>,
    roundings: OnceLock<Vec<f64>>,
}

impl<'a, T: Float, H: Function<T> + Sync> Readings<'a, T, H> {
    /// `None` if nothing was read.
    pub fn new(
        ensemble: &'a Ensemble<T, H::Input>,
        sensor: &'a Sensor<T, H>,
        reading: &(impl Reading<T, H::Output> + ?Sized),
    ) -> Result<Option<Self>, Error> {
        let (m, count) = (sensor.noise().size(), ensemble.members.len());
        check_sizes(sensor.function(), ensemble.size().value(), m.value())?;
        sensor.angles().check(m)?;
        let observation = Observation::new(reading, m)?;
        if observation.is_empty() || m.value() == 0 {
            return Ok(None);
        }
        check::table("the number of outputs times members", m.value(), count)?;
        let mut outputs = vec![H::Output::origin(m); count];
        each(&mut outputs, true, |index, output| {
            let mut normal = normals((ensemble.seed, ensemble.round), index);
            sensor.function().apply_noisy(&ensemble.members[index], |_| T::of(normal()), output);
            check_output::<T, H::Output>(output, m)?;
            clear_unread::<T, H::Output>(output, observation.mask());
            check_finite::<T, H::Output>("the model's output", output)
        })?;
        let (members, first) = (ensemble.members.iter(), &ensemble.members[0]);
        let variances = || mean_squares::<T, H::Input>(members, first);
        let angles = reading_angles(sensor, (&ensemble.angles, first), variances);
        let outputs = Spread::of(&outputs, &angles);
        let residual = observation.residual(Shared, &outputs.mean, &angles)?;
        let factor = (!sensor.noise().is_diagonal()).then(|| sensor.noise().root());
        let roundings = OnceLock::new();
        Ok(Some(Self {
            sensor,
            observation,
            angles,
            outputs,
            residual,
            factor,
            ensemble,
            roundings,
        }))
    }

    /// The number of components, read or not.
    pub fn len(&self) -> usize {
        self.residual.nrows()
    }

    /// Whether the noise is diagonal, so that the components can be processed in separate blocks.
    pub fn is_independent(&self) -> bool {
        self.factor.is_none()
    }

    /// Estimates how far the members' rounding error moves each output. The model is a black box,
    /// so this perturbs one member by that error in a few random directions, and takes the largest
    /// effect.
    fn shaken(&self) -> Vec<f64> {
        let (states, share) = (self.ensemble.spread(), ACCUMULATED_ROUNDING.get::<T>().to_f64());
        let (size, m) = (self.ensemble.size(), self.sensor.noise().size());
        let output = |state: &PointOf<T, H::Input>| {
            let mut output = H::Output::origin(m);
            self.sensor.function().apply_noisy(state, |_| T::zero(), &mut output);
            check_output::<T, H::Output>(&output, m).ok().map(|()| output)
        };
        let (start, values) =
            (&self.ensemble.members[0], coordinates::<T, H::Output>(&self.outputs.mean));
        let own = |i: usize| share * (values[i].to_f64().abs() + self.outputs.std_dev(i));
        let mut roundings = Vec::from_iter((0..self.len()).map(own));
        let (place, centre) = (coordinates::<T, H::Input>(start), output(start));
        for trial in 0..4 {
            let (mut normal, mut state) = (normals((0, 0), trial), start.clone());
            let step = pool::tabulate(size, U1, |i, _| {
                T::of(normal() * share * (place[i].to_f64().abs() + states.std_dev(i)))
            });
            H::Input::plus(&mut state, step.as_slice());
            let Some((output, centre)) = output(&state).zip(centre.as_ref()) else { continue };
            let moved = self.angles.minus::<T, H::Output>(&output, centre);
            for (rounding, moved) in roundings.iter_mut().zip(moved.iter()) {
                *rounding = rounding.max(moved.to_f64().abs());
            }
        }
        roundings
    }
}

impl<T: Float, H: Function<T> + Sync> Source for Readings<'_, T, H> {
    fn count(&self) -> usize {
        self.outputs.count()
    }

    fn equations(&self, components: &[(usize, f64)]) -> Equations {
        let (k, count) = (Dyn(components.len()), self.count());
        let (mut slopes, mut residuals) = (pool::stale(Dyn(count), k), pool::stale(Dyn(1), k));
        let share = ((count - 1) as f64).sqrt().recip();
        for (j, slope) in slopes.as_mut_slice().chunks_mut(count).enumerate() {
            let offsets = self.outputs.row(components[j].0);
            slope.iter_mut().zip(offsets).for_each(|(slope, offset)| *slope = offset * share);
            residuals[j] = self.residual[components[j].0].to_f64();
        }
        let Some(factor) = &self.factor else {
            let all = self.sensor.noise().variances();
            let variances =
                pool::tabulate(k, U1, |j, _| all[components[j].0].to_f64() / components[j].1);
            return Equations { slopes, residuals, variances, mixing: None };
        };

        let mut root = kernel::triangular(pool::tabulate(k, Dyn(self.len()), |i, j| {
            factor[(components[i].0, j)] / T::of(components[i].1.sqrt())
        }));
        kernel::tidy(&mut root);
        let noise = kernel::as_ldl(Shared, &pool::tabulate(k, k, |i, j| root[(i, j)].to_f64()));
        let mut mixing = pool::diagonal(k, |_| 1.0);
        for matrix in [&mut slopes, &mut residuals, &mut mixing] {
            noise.decorrelate_columns(Shared, matrix);
        }
        Equations { slopes, residuals, variances: noise.pivots.clone(), mixing: Some(mixing) }
    }

    fn rounding(&self, component: usize) -> f64 {
        self.roundings.get_or_init(|| self.shaken())[component]
    }

    fn fresh_share(&self) -> f64 {
        0.5 * T::EPSILON / ACCUMULATED_ROUNDING.get::<T>().to_f64()
    }
}
