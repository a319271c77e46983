//! One component, or a few, at a time.

use nalgebra::U1;

use crate::joint::{Joint, Remainder};
use crate::kernel::{self, Isa, Ldl, Pivots, Shared, plain};
use crate::moments::Regression;
use crate::pool::{self, Scratch, tabulate, zeros};
use crate::reading::Observation;
use crate::{
    Belief, DimOf, Error, Float, Form, Function, GaussianFilter, Innovation, Matrix, Sensor, Size,
    Vector, check, dispatch,
};

/// A filter that takes a long reading one component, or one block, at a time.
///
/// The belief, the NIS and the likelihood are those of the joint update. The residual differs: its
/// components are made uncorrelated, each being what the ones before it did not foretell.
///
/// With diagonal noise under `Kf` or `Ekf`, time and memory are linear in the length of the
/// reading. Correlated noise is whitened first, as is the curvature that sigma points find; that
/// costs as much as the joint update.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sequential<A, B: Size = U1> {
    filter: A,
    block: B,
}

impl<A> Sequential<A> {
    /// Scalar by scalar.
    pub fn new(filter: A) -> Self {
        Self { filter, block: U1 }
    }
}

/// A reading whose components have independent noise.
struct Independent<T: Float, N: Size, M: Size> {
    slope: Scratch<T, M, N>,
    /// Becomes the sequential residual.
    residual: Scratch<T, M>,
    /// Those of the noise, which become those of the sequential residual.
    variances: Scratch<T, M>,
}

impl<A, B: Size> Sequential<A, B> {
    /// `block` components at a time, such as `U4` or `Dyn(50)`.
    ///
    /// # Errors
    /// If the block is empty, or above 4,096.
    pub fn in_blocks(filter: A, block: B) -> Result<Self, Error> {
        check::count("the block size", block.value(), 4096)?;
        Ok(Self { filter, block })
    }

    fn in_turn<T: Float, G: Function<T>, F: Form>(
        &self,
        belief: &mut Belief<T, G::Input, F>,
        sensor: &Sensor<T, G>,
        observation: &Observation<T, G::Output>,
    ) -> Result<Innovation<T, DimOf<G::Output>>, Error>
    where
        A: GaussianFilter<T, G>,
    {
        let line = Regression::of_sensor(&self.filter, belief, sensor)?;
        let residual = observation.residual(Shared, &line.mean, sensor.angles())?;
        let mut rows = if line.remainder.is_none() && sensor.noise().is_diagonal() {
            Independent {
                slope: line.slope,
                residual,
                variances: pool::copy(sensor.noise().variances()),
            }
        } else {
            let noise = line.with_noise(Some(sensor.noise())).unexplained(observation.pivots());
            let mut columns = kernel::transpose(&line.slope);
            noise.decorrelate_columns(Shared, &mut columns);
            Independent {
                slope: kernel::transpose(&columns),
                residual: noise.decorrelate(&residual),
                variances: noise.pivots,
            }
        };

        let (mut correction, mut spread) = (zeros(belief.size(), U1), belief.spread.clone());
        for first in (0..rows.residual.nrows()).step_by(self.block.value()) {
            let observed = tabulate_flags(self.block, |i| {
                first + i < rows.residual.nrows() && observation.has(first + i)
            });
            let result = dispatch!(T, DimOf<G::Input>, B, |isa| rows.absorb::<_, F, B>(
                isa,
                first,
                &observed,
                &mut correction,
                &mut spread
            ));
            result.map_err(|error| match error {
                Error::SingularInnovation { component } => {
                    Error::SingularInnovation { component: first + component }
                }
                other => other,
            })?;
        }
        belief.commit(belief.corrected(Shared, &correction, spread)?);
        Ok(Innovation::new(rows.residual, Ldl::diagonal(rows.variances)))
    }
}

fn tabulate_flags<B: Size>(size: B, flag: impl Fn(usize) -> bool) -> Scratch<bool, B> {
    let mut flags = pool::filled(size, U1, false);
    (0..size.value()).for_each(|i| flags[i] = flag(i));
    flags
}

impl<T: Float, N: Size, M: Size> Independent<T, N, M> {
    /// Conditions on the block that starts at row `first`.
    #[inline(always)]
    fn absorb<K: Isa, F: Form, B: Size>(
        &mut self,
        isa: K,
        first: usize,
        observed: &Matrix<bool, B, U1>,
        correction: &mut Scratch<T, N>,
        spread: &mut Scratch<T, N, N>,
    ) -> Result<(), K::Failure> {
        let (block, n) = (observed.shape_generic().0, correction.shape_generic().0);
        let pick = |values: &Vector<T, M>, i: usize| {
            if observed[i] { values[first + i] } else { T::zero() }
        };
        let slope =
            tabulate(
                block,
                n,
                |i, j| if observed[i] { self.slope[(first + i, j)] } else { T::zero() },
            );
        let noise = pool::diagonal(block, |i| {
            if F::FACTORED {
                kernel::root(pick(&self.variances, i))
            } else {
                pick(&self.variances, i)
            }
        });
        let noise = Remainder { matrix: noise, factored: F::FACTORED };
        let joint = Joint { remainder: Some(&noise), ..Joint::linear(&slope) };
        let conditional = F::condition(isa, spread, joint, Pivots::Observed(observed.as_slice()))?;

        let residual = kernel::subtract_product(
            isa,
            &tabulate(block, U1, |i, _| pick(&self.residual, i)),
            &slope,
            plain(correction),
        );
        let news = conditional.outcome.decorrelate(&residual);
        *correction = kernel::add_product(isa, correction, &conditional.weights, plain(&news));
        *spread = conditional.spread;
        for i in 0..block.value().min(self.residual.nrows() - first) {
            (self.residual[first + i], self.variances[first + i]) =
                (news[i], conditional.outcome.pivots[i]);
        }
        Ok(())
    }
}

wrapper!([B: Size] Sequential<A, B>, |this, belief, sensor, observation| this.in_turn(belief, sensor, &observation));
