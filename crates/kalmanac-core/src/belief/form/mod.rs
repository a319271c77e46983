//! How a belief stores its uncertainty.

pub mod covariance;
mod drive;
mod exact;
mod guard;
mod padded;
pub mod repeats;
pub mod root;
mod shared;
mod working;

use core::fmt::Debug;

use kalmanac_math::evidence::InformationArray;
use kalmanac_math::kernel::{self, Isa, Ldl, Mask};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::tolerance::DIVISIBLE;
use kalmanac_math::{Float, Matrix, Size, Vector, rarely};

use crate::check;
use crate::error::{Error, Failure, unknown};
use crate::integral::Joint;
use crate::model::Remainder;
use crate::tolerance::{NEGLIGIBLE_DEVIATIONS, REVERSIBLE_COVARIANCE, REVERSIBLE_MARGIN};
pub use covariance::{Covariance, Joseph};
pub use guard::may_subtract;
pub use shared::Dispatch;
#[cfg(feature = "std")]
pub use shared::compile_recursions;
pub use working::WorkingRoot;

/// The way a [`Belief`](crate::Belief) stores its uncertainty: [`Covariance`], [`Joseph`],
/// the two factored forms of `kalmanac-sqrt`, or the information form of `kalmanac-kf`. Every
/// filter works with every form.
///
/// Use it as a bound. What it requires is internal, so it cannot be implemented outside Kalmanac.
pub trait Form: Recursions {}

/// What a [`Form`] supplies: how it stores a covariance, and the covariance part of the time and
/// measurement updates.
pub trait Recursions: Copy + Debug + Default + PartialEq + Send + Sync + 'static {
    /// Whether the stored matrix, which the code calls the *uncertainty*, is a triangular factor.
    const FACTORED: bool = false;

    /// Whether its recursions have rare branches, which an inlined step leaves to a second attempt.
    const HAS_RARE_PATHS: bool = true;

    /// Whether every belief in this form has a finite covariance. In the information form, a
    /// direction can be wholly unknown.
    const HAS_COVARIANCE: bool = true;

    /// The name of the form in a checkpoint.
    const NAME: &'static str;

    /// What the form keeps beside that matrix: `()`, or the information form's faint evidence.
    type Aside<T: Float, N: Size>: Clone + Debug + Default + PartialEq + Send + Sync;

    /// The stored matrix for a valid covariance.
    fn store<T: Float, N: Size>(covariance: Remainder<T, N>) -> Result<Scratch<T, N, N>, Error>;

    /// The stored matrix for a matrix that a user has `given`, if it is a covariance.
    #[inline(always)]
    fn store_checked<T: Float, N: Size>(
        quantity: &'static str,
        given: &Matrix<T, N, N>,
    ) -> Result<Scratch<T, N, N>, Error> {
        let matrix = if const { !Self::FACTORED } {
            let mut symmetric = pool::copy(given);
            check::covariance_into(quantity, given, &mut symmetric)?;
            symmetric
        } else {
            check::covariance(quantity, given)?.1
        };
        Self::store(Remainder { matrix, factored: Self::FACTORED })
    }

    /// The covariance.
    fn covariance<T: Float, N: Size>(uncertainty: &Matrix<T, N, N>) -> Scratch<T, N, N>;

    /// Entry `i` of the diagonal of the covariance.
    fn variance<T: Float, N: Size>(uncertainty: &Matrix<T, N, N>, i: usize) -> T;

    /// The whole diagonal of the covariance.
    fn variances<T: Float, N: Size>(uncertainty: &Matrix<T, N, N>) -> Scratch<T, N> {
        let size = uncertainty.shape_generic().0;
        pool::tabulate(size, nalgebra::U1, |i, _| Self::variance(uncertainty, i))
    }

    /// The lower-triangular root of the covariance.
    fn factor<K: Isa, T: Float, N: Size>(
        isa: K,
        uncertainty: &Matrix<T, N, N>,
    ) -> Result<Scratch<T, N, N>, Error>;

    /// Replaces `L` by the root of `L Lᵀ + B Bᵀ`.
    #[inline(always)]
    fn qr_update<K: Isa, T: Float, M: Size, C: Size>(
        isa: K,
        factor: &mut Matrix<T, M, M>,
        block: Scratch<T, M, C>,
    ) {
        kernel::qr_update(isa, factor, block);
    }

    /// Requires that the stored matrix is precise enough for a prediction by this motion.
    #[inline(always)]
    fn check_motion<T: Float, N: Size>(
        _uncertainty: &Matrix<T, N, N>,
        _joint: Joint<'_, T, N, N>,
    ) -> Result<(), Error> {
        Ok(())
    }

    /// The uncertainty of `y`.
    fn time_update<K: Isa, T: Float, N: Size, M: Size>(
        isa: K,
        uncertainty: &Matrix<T, N, N>,
        aside: &Self::Aside<T, N>,
        joint: Joint<'_, T, N, M>,
    ) -> Result<Change<T, M, Self>, Failure<K>>;

    /// The distribution of `x` once `y - μ` is known to be `residual`, and the covariance of `y`.
    fn measurement_update<K: Isa, T: Float, N: Size, M: Size>(
        isa: K,
        uncertainty: &Matrix<T, N, N>,
        aside: &Self::Aside<T, N>,
        joint: Joint<'_, T, N, M>,
        mask: Mask<'_>,
        residual: &Vector<T, M>,
    ) -> Result<(Change<T, N, Self>, Ldl<T, M>), Failure<K>>;

    /// The distribution of `x` given the next state `y`, whose mean has these `coordinates`. A
    /// smoother runs this backwards. It is `None` unless `y` [`can_be_reversed`]. A factored form
    /// gives the uncertainty as a root.
    fn smoother_gain<K: Isa, T: Float, N: Size>(
        _isa: K,
        _uncertainty: &Matrix<T, N, N>,
        _joint: Joint<'_, T, N, N>,
        _coordinates: &Vector<T, N>,
    ) -> Result<Option<Conditional<T, N, N>>, Failure<K>> {
        Ok(None)
    }

    /// The measurement update by a reading of the `inputs` alone, as a change that can be made in
    /// place. It is `None` if the form has no such update, or this one would lose digits.
    fn downdate<T: Float, N: Size, P: Size, M: Size>(
        _uncertainty: &Matrix<T, N, N>,
        _inputs: &Vector<usize, P>,
        _joint: Joint<'_, T, P, M>,
        _mask: Mask<'_>,
        _residual: &Vector<T, M>,
    ) -> Option<Downdate<T, N, M>> {
        None
    }

    /// The uncertainty after the errors are multiplied by a matrix that is the identity but for a
    /// few `entries`, which are reported as `(row, column, value)`. It is `None` if the form has no
    /// quicker way than a time update.
    #[inline(always)]
    fn sparse_transport<T: Float, N: Size>(
        _uncertainty: &Matrix<T, N, N>,
        _entries: impl Fn(&mut dyn FnMut(usize, usize, T)),
    ) -> Option<Scratch<T, N, N>> {
        None
    }

    /// Requires that an update's `change` does not lose the precision of a mean with these
    /// `coordinates`.
    #[inline(always)]
    fn check_change<T: Float, N: Size>(
        _coordinates: impl FnOnce() -> Scratch<T, N>,
        _change: &Change<T, N, Self>,
    ) -> Result<(), Error> {
        Ok(())
    }

    /// The faint evidence that the information form has put aside.
    fn faint<T: Float, N: Size>(_aside: &Self::Aside<T, N>) -> Option<&InformationArray<T, N>> {
        None
    }

    /// The aside that holds `faint` evidence, if the form has a place for it.
    fn put_aside<T: Float, N: Size>(_faint: InformationArray<T, N>) -> Option<Self::Aside<T, N>> {
        None
    }

    /// All that the information form knows, as equations in `x - m`.
    fn evidence<T: Float, N: Size>(
        _uncertainty: &Matrix<T, N, N>,
        _aside: &Self::Aside<T, N>,
    ) -> Option<InformationArray<T, N>> {
        None
    }

    /// The belief about a linear function of an information array. Other forms need every direction
    /// to be determined.
    fn of_evidence<T: Float, N: Size, M: Size>(
        evidence: &InformationArray<T, N>,
        slope: &Matrix<T, M, N>,
        noise: Scratch<T, M, M>,
    ) -> Result<Change<T, M, Self>, Error> {
        let (shift, matrix) =
            evidence.split(DIVISIBLE.get()).image(slope, noise).map_err(unknown)?;
        let uncertainty = Self::store(Remainder { matrix, factored: true })?;
        Ok(Change { shift: Some(shift), ..Change::to(uncertainty) })
    }
}

/// A measurement update as `P ← P - V Vᵀ`.
#[derive(Debug)]
pub struct Downdate<T: Float, N: Size, M: Size> {
    /// `V`.
    pub columns: Scratch<T, N, M>,
    /// How far the mean moves.
    pub shift: Scratch<T, N>,
}

/// What a step does to a belief.
#[derive(Debug)]
pub struct Change<T: Float, N: Size, F: Recursions> {
    /// How far the mean moves, if it does.
    pub shift: Option<Scratch<T, N>>,
    /// The new stored matrix.
    pub uncertainty: Scratch<T, N, N>,
    /// What goes beside it.
    pub aside: F::Aside<T, N>,
}

impl<T: Float, N: Size, F: Recursions> Change<T, N, F> {
    /// A new stored matrix, and nothing else.
    #[inline(always)]
    pub fn to(uncertainty: Scratch<T, N, N>) -> Self {
        Self { shift: None, uncertainty, aside: Default::default() }
    }
}

/// Whether a smoother may divide by the covariance `outcome` of a predicted state, in the form `F`.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn can_be_reversed<F: Form, T: Float, N: Size>(
    outcome: &Ldl<T, N>,
    scales: &Vector<T, N>,
    coordinates: &Vector<T, N>,
) -> bool {
    outcome.keeps(&reversible::<F, _, _>(scales, coordinates), T::one())
}

/// Whether the prediction from `prior` to `next` [`can_be_reversed`] with a margin to spare. It
/// costs much less than [`Recursions::smoother_gain`], whose rounding is different and which may
/// therefore still decline.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn is_plainly_reversible<F: Form, K: Isa, T: Float, N: Size>(
    isa: K,
    (prior, next): (&Matrix<T, N, N>, &Matrix<T, N, N>),
    joint: Joint<'_, T, N, N>,
    coordinates: &Vector<T, N>,
) -> bool {
    if const { !F::HAS_COVARIANCE } {
        return false;
    }
    let scales = match F::FACTORED {
        true => F::factor(isa, prior).map(|root| joint.scales_by_root(isa, &root)),
        false => Ok(joint.scales(isa, |j| prior[(j, j)])),
    };
    let Ok(scales) = scales else { return false };
    let (mut floors, margin) =
        (reversible::<F, _, _>(&scales, coordinates), REVERSIBLE_MARGIN.get::<T>());
    floors.as_mut_slice().iter_mut().for_each(|floor| *floor += T::of(T::MIN_POSITIVE));
    if !F::FACTORED {
        return Ldl::keeping(isa, pool::copy(next), (floors, margin), Mask::Required).is_some();
    }
    let Ok(root) = F::factor(isa, next) else { return false };
    let outcome = kernel::as_ldl(isa, &root);
    outcome.rank() == next.nrows() && outcome.keeps(&floors, margin)
}

/// The least variance that each pivot must keep to be reversed.
///
/// Where a direction keeps the share `σ` of the deviations that it was summed from, whose squares
/// are `scales`, the smoother's gain reaches `1 / σ`. That magnifies the rounding of a covariance
/// by up to `1 / σ³` and of a root by `1 / σ²`, and the `coordinates` of the mean round too. Each
/// must stay below 10⁻⁸ of the predicted deviation (10⁻³ in `f32`).
#[cfg_attr(not(debug_assertions), inline(always))]
fn reversible<F: Recursions, T: Float, N: Size>(
    scales: &Vector<T, N>,
    coordinates: &Vector<T, N>,
) -> Scratch<T, N> {
    let allowed = T::of(T::EPSILON) / NEGLIGIBLE_DEVIATIONS.get();
    let share = if F::FACTORED { allowed } else { REVERSIBLE_COVARIANCE.get() };
    pool::tabulate(scales.shape_generic().0, nalgebra::U1, |i, _| {
        scales[i] * share + (coordinates[i] * allowed).powi(2)
    })
}

/// The distribution of `x` given `y`: its mean moves by `K (y - μ)`, where `K = weights L⁻¹`.
#[derive(Clone, Debug)]
pub struct Conditional<T: Float, N: Size, M: Size> {
    /// The covariance of `y`, as `L D Lᵀ`.
    pub output_covariance: Ldl<T, M>,
    /// The gain on the decorrelated residual.
    pub weights: Scratch<T, N, M>,
    /// The uncertainty that is left.
    pub uncertainty: Scratch<T, N, N>,
}

impl<T: Float, N: Size, M: Size> Conditional<T, N, M> {
    /// `K v`.
    #[inline(always)]
    pub fn correction<K: Isa>(&self, isa: K, residual: &Vector<T, M>) -> Scratch<T, N> {
        kernel::product(
            isa,
            &self.weights,
            kernel::plain(&self.output_covariance.decorrelate(residual)),
        )
    }

    /// The step that a reading with this `residual` makes, and the covariance of `y`.
    #[inline(always)]
    pub fn given<K: Isa, F: Recursions>(
        self,
        isa: K,
        residual: &Vector<T, M>,
    ) -> (Change<T, N, F>, Ldl<T, M>) {
        let shift = Some(self.correction(isa, residual));
        (Change { shift, ..Change::to(self.uncertainty) }, self.output_covariance)
    }

    /// `K`.
    #[inline(always)]
    pub fn gain<K: Isa>(&self, isa: K) -> Scratch<T, N, M> {
        let mut gain = self.weights.clone();
        self.output_covariance.recombine_columns(isa, &mut gain);
        gain
    }
}

/// Whether the diagonal of a covariance or its root is finite. The other entries then are too.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn in_range<T: Float, N: Size>(uncertainty: &Matrix<T, N, N>) -> bool {
    kernel::all_finite(
        pool::tabulate(uncertainty.shape_generic().0, nalgebra::U1, |i, _| uncertainty[(i, i)])
            .as_slice(),
    )
}

/// The new `uncertainty`, unless it is not finite.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn finite<K: Isa, T: Float, N: Size, M: Size, R: Size>(
    isa: K,
    uncertainty: Scratch<T, R, R>,
    joint: Joint<'_, T, N, M>,
) -> Result<Scratch<T, R, R>, Failure<K>> {
    check_range(isa, &uncertainty, joint)?;
    Ok(uncertainty)
}

/// Requires that the new `uncertainty` is finite.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn check_range<K: Isa, T: Float, N: Size, M: Size, R: Size>(
    _: K,
    uncertainty: &Matrix<T, R, R>,
    joint: Joint<'_, T, N, M>,
) -> Result<(), Failure<K>> {
    if in_range(uncertainty) {
        return Ok(());
    }
    rarely!(K);
    let row = (0..uncertainty.nrows()).take_while(|&i| uncertainty[(i, i)].is_finite()).count();
    Err(joint
        .blame(Error::NotFinite { quantity: "the new covariance", row, column: Some(row) })
        .into())
}

/// The error for a component of `y` that has no variance, or none that is finite.
#[cold]
pub fn no_variance<T: Float, N: Size, M: Size>(
    joint: Joint<'_, T, N, M>,
    component: usize,
    variance: T,
) -> Error {
    joint.blame(match variance.is_finite() {
        true => Error::SingularInnovation { component },
        false => Error::NotFinite {
            quantity: "the innovation covariance",
            row: component,
            column: Some(component),
        },
    })
}

impl<T: Float, M: Size> Remainder<T, M> {
    /// Zero, in the shape that the form `F` prefers.
    #[inline(always)]
    pub fn zero<F: Form>(size: M) -> Self {
        Self { matrix: pool::zeros(size, size), factored: F::FACTORED }
    }

    /// A `covariance` or its lower-triangular `root`, whichever the form `F` prefers.
    #[inline(always)]
    pub fn shaped<F: Form>(
        covariance: impl FnOnce() -> Scratch<T, M, M>,
        root: impl FnOnce() -> Scratch<T, M, M>,
    ) -> Self {
        Self {
            matrix: if const { F::FACTORED } { root() } else { covariance() },
            factored: F::FACTORED,
        }
    }

    /// Adds `B Bᵀ`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn add<K: Isa, F: Form, C: Size>(&mut self, isa: K, block: Scratch<T, M, C>) {
        if F::FACTORED {
            F::qr_update(isa, &mut self.matrix, block);
        } else {
            self.matrix = kernel::gram(isa, Some(&self.matrix.0), &block);
        }
    }
}
