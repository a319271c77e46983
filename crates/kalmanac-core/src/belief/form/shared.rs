//! Chooses which compiled copy of a form's time and measurement updates a step runs.
//!
//! An inlined step runs them at its own sizes. Any other step at fixed sizes, as in a debug build
//! or after the inlined one has given up, copies its operands to the run-time size `Lent`, and runs
//! the same source there. So the rare paths are compiled once for each form and scalar, and not for
//! each size. This crate compiles those of the default form for its users. [`lending!`] has the
//! conditions: `std`, a scalar of `f32` or `f64`, and a step that is not too large.

use kalmanac_math::evidence::InformationArray;
use kalmanac_math::kernel::{self, Isa, Ldl, Mask, Shared};
use kalmanac_math::pool::{self, Scratch, resized};
use kalmanac_math::{Float, Matrix, Size, Vector, lending};

use super::{Change, Conditional, Recursions};
use crate::error::{Error, Failure};
use crate::integral::Joint;

/// Room for the most matrices of each shape that a time update holds at once.
type TimeRoom<T, N, M> = pool::Room<T, N, M, 8, 4, 6>;

/// Room for those of a measurement update.
type MeasurementRoom<T, N, M> = pool::Room<T, N, M, 10, 8, 10>;

/// Room for those of a smoother's gain, which are all square.
type SmootherRoom<T, N> = pool::Room<T, N, N, 20, 0, 0>;

/// The [`Recursions`] of a form, each by the copy that suits the instruction set and the sizes.
pub trait Dispatch: Recursions {
    /// [`Recursions::time_update`].
    #[inline(always)]
    fn dispatch_time_update<K: Isa, T: Float, N: Size, M: Size>(
        isa: K,
        uncertainty: &Matrix<T, N, N>,
        aside: &Self::Aside<T, N>,
        joint: Joint<'_, T, N, M>,
    ) -> Result<Change<T, M, Self>, Failure<K>> {
        lending!(
            K, T, N, M, TimeRoom<T, N, M>,
            |S| {
                let (uncertainty, aside) = copied::<Self, T, N, S>(uncertainty, aside);
                let change = joint.resized(|joint| time_update::<Self, T, S>(&uncertainty, &aside, joint))?;
                Ok(change.resized())
            },
            Self::time_update(isa, uncertainty, aside, joint)
        )
    }

    /// [`Recursions::measurement_update`].
    #[inline(always)]
    fn dispatch_measurement_update<K: Isa, T: Float, N: Size, M: Size>(
        isa: K,
        uncertainty: &Matrix<T, N, N>,
        aside: &Self::Aside<T, N>,
        joint: Joint<'_, T, N, M>,
        mask: Mask<'_>,
        residual: &Vector<T, M>,
    ) -> Result<(Change<T, N, Self>, Ldl<T, M>), Failure<K>> {
        lending!(
            K, T, N, M, MeasurementRoom<T, N, M>,
            |S| {
                let (uncertainty, aside) = copied::<Self, T, N, S>(uncertainty, aside);
                let (change, outcome) = joint.resized(|joint| {
                    measurement_update::<Self, T, S>(&uncertainty, &aside, joint, mask, &resized(residual).0)
                })?;
                Ok((change.resized(), outcome.resized()))
            },
            Self::measurement_update(isa, uncertainty, aside, joint, mask, residual)
        )
    }

    /// [`Recursions::smoother_gain`].
    #[inline(always)]
    fn dispatch_smoother_gain<K: Isa, T: Float, N: Size>(
        isa: K,
        uncertainty: &Matrix<T, N, N>,
        joint: Joint<'_, T, N, N>,
        coordinates: &Vector<T, N>,
    ) -> Result<Option<Conditional<T, N, N>>, Failure<K>> {
        lending!(
            K, T, N, N, SmootherRoom<T, N>,
            |S| {
                let (uncertainty, _) = copied::<Self, T, N, S>(uncertainty, &Default::default());
                let back = joint.resized(|joint| {
                    smoother_gain::<Self, T, S>(&uncertainty, joint, &resized(coordinates).0)
                })?;
                Ok(back.map(|Conditional { output_covariance, weights, uncertainty }| Conditional {
                    output_covariance: output_covariance.resized(),
                    weights: resized(&weights.0),
                    uncertainty: resized(&uncertainty.0),
                }))
            },
            Self::smoother_gain(isa, uncertainty, joint, coordinates)
        )
    }
}

impl<F: Recursions> Dispatch for F {}

/// What a belief stores, at the run-time size `S`, where a covariance is exactly symmetric.
fn copied<F: Recursions, T: Float, N: Size, S: Size>(
    uncertainty: &Matrix<T, N, N>,
    aside: &F::Aside<T, N>,
) -> (Scratch<T, S, S>, F::Aside<T, S>) {
    let mut uncertainty = resized(uncertainty);
    if const { !F::FACTORED && !kernel::is_exactly_symmetric::<N>() } {
        kernel::mirror(&mut uncertainty);
    }
    (uncertainty, resized_aside::<F, T, N, S>(aside))
}

fn resized_aside<F: Recursions, T: Float, N: Size, S: Size>(
    aside: &F::Aside<T, N>,
) -> F::Aside<T, S> {
    match F::faint(aside) {
        Some(InformationArray { root, values }) if const { !F::HAS_COVARIANCE } => {
            let faint = InformationArray { root: resized(&root.0), values: resized(&values.0) };
            F::put_aside(faint).unwrap_or_default()
        }
        _ => Default::default(),
    }
}

impl<T: Float, S: Size, F: Recursions> Change<T, S, F> {
    /// A copy at another type of the same size.
    fn resized<N: Size>(&self) -> Change<T, N, F> {
        Change {
            shift: self.shift.as_deref().map(resized),
            uncertainty: resized(&self.uncertainty.0),
            aside: resized_aside::<F, T, S, N>(&self.aside),
        }
    }
}

#[inline(never)]
fn time_update<F: Recursions, T: Float, S: Size>(
    uncertainty: &Matrix<T, S, S>,
    aside: &F::Aside<T, S>,
    joint: Joint<'_, T, S, S>,
) -> Result<Change<T, S, F>, Error> {
    F::time_update(Shared, uncertainty, aside, joint)
}

#[inline(never)]
fn measurement_update<F: Recursions, T: Float, S: Size>(
    uncertainty: &Matrix<T, S, S>,
    aside: &F::Aside<T, S>,
    joint: Joint<'_, T, S, S>,
    mask: Mask<'_>,
    residual: &Vector<T, S>,
) -> Result<(Change<T, S, F>, Ldl<T, S>), Error> {
    F::measurement_update(Shared, uncertainty, aside, joint, mask, residual)
}

#[inline(never)]
fn smoother_gain<F: Recursions, T: Float, S: Size>(
    uncertainty: &Matrix<T, S, S>,
    joint: Joint<'_, T, S, S>,
    coordinates: &Vector<T, S>,
) -> Result<Option<Conditional<T, S, S>>, Error> {
    F::smoother_gain(Shared, uncertainty, joint, coordinates)
}

/// Names the shared recursions of the form `F` in the scalar `T`.
///
/// The compiler links to a generic function that is never inlined, if a dependency has compiled it
/// already. So a crate that names this in a static compiles them for its users.
#[cfg(feature = "std")]
pub fn compile_recursions<F: Recursions, T: Float>() -> [*const (); 3] {
    use pool::Lent;
    [
        time_update::<F, T, Lent> as _,
        measurement_update::<F, T, Lent> as _,
        smoother_gain::<F, T, Lent> as _,
    ]
}
