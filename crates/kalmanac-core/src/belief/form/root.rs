//! The square-root time and measurement updates, by orthogonal transformations of triangular
//! factors.
//!
//! The square-root form uses them for every step, and the other forms fall back on them where they
//! would lose precision. See Kailath, Sayed and Hassibi, *Linear Estimation*, chapter 12.

use kalmanac_math::kernel::{self, Isa, Ldl, Mask, PreArray, Rotation, Shared};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::tolerance::{ACCUMULATED_ROUNDING, DIVISIBLE, negligible};
use kalmanac_math::{Float, Matrix, Size, Vector, rarely};
use nalgebra::U1;

use super::repeats::{disagree, reconciled};
use super::{Change, Conditional, Form, finite, no_variance};
use crate::error::Failure;
use crate::integral::Joint;

/// Entry `i` of the diagonal of `L Lᵀ`.
#[inline(always)]
pub fn variance<T: Float, N: Size>(factor: &Matrix<T, N, N>, i: usize) -> T {
    factor.row(i).iter().fold(T::zero(), |sum, &entry| sum + entry * entry)
}

/// The factor of the predicted covariance: `[√Q  Z]`, made triangular by the QR update of the form
/// `F`.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn propagate<F: Form, K: Isa, T: Float, N: Size, M: Size>(
    isa: K,
    factor: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
) -> Result<Scratch<T, M, M>, Failure<K>> {
    if joint.may_be_improper() {
        rarely!(K);
        if let Some(whole) = joint.improper_root(factor) {
            return Ok(whole?);
        }
    }
    let mut root = joint.unexplained_root(isa);
    F::qr_update(isa, &mut root, moved(isa, factor, joint));
    finite(isa, root, joint)
}

/// `Z = A L`. If some output gets no noise, rows that have cancelled to rounding error are set to
/// zero.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn moved<K: Isa, T: Float, N: Size, M: Size>(
    isa: K,
    factor: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
) -> Scratch<T, M, N> {
    let mut slope = joint.whitened(isa, factor);
    if !joint.adds_noise_throughout() {
        let scales = joint.scales_by_root(isa, factor);
        kernel::drop_rows(&mut slope, |i| {
            scales[i] * ACCUMULATED_ROUNDING.get::<T>() * ACCUMULATED_ROUNDING.get::<T>()
        });
    }
    slope
}

/// [`Recursions::measurement_update`](super::Recursions::measurement_update), for a form that
/// stores the `factor`.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn measurement_update<F: Form, K: Isa, T: Float, N: Size, M: Size>(
    isa: K,
    factor: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
    mask: Mask<'_>,
    residual: &Vector<T, M>,
) -> Result<(Change<T, N, F>, Ldl<T, M>), Failure<K>> {
    let scales = joint.scales_by_root(isa, factor);
    let conditional = condition_beside(isa, factor, joint, mask, &scales)?;
    let (mut change, outcome) = conditional.given(isa, residual);
    if disagree(&outcome, residual, || scales) {
        rarely!(K);
        change.shift = reconciled(factor, joint, mask, residual).or(change.shift);
    }
    Ok((change, outcome))
}

/// The distribution of `x` given `y`, where `factor` is the root of the covariance of `x`.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn condition<K: Isa, T: Float, N: Size, M: Size>(
    isa: K,
    factor: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
    mask: Mask<'_>,
) -> Result<Conditional<T, N, M>, Failure<K>> {
    condition_beside(isa, factor, joint, mask, &joint.scales_by_root(isa, factor))
}

/// As `condition`, given the [`scales`](Joint::scales) of the joint.
#[cfg_attr(not(debug_assertions), inline(always))]
fn condition_beside<K: Isa, T: Float, N: Size, M: Size>(
    isa: K,
    factor: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
    mask: Mask<'_>,
    scales: &Vector<T, M>,
) -> Result<Conditional<T, N, M>, Failure<K>> {
    let array =
        PreArray::new(isa, joint.unexplained_root(isa), joint.whitened(isa, factor), factor);
    match triangularize(isa, array, scales, mask) {
        Ok(conditional) => Ok(conditional),
        Err((component, deviation)) => {
            rarely!(K);
            Err(no_variance(joint, component, deviation).into())
        }
    }
}

/// ```text
/// ⎡ √R  Z ⎤   rotated into   ⎡ √S     0  ⎤
/// ⎣ 0   L ⎦                  ⎣ K √S   L⁺ ⎦
/// ```
///
/// It fails at the first required component whose deviation cannot be told from zero beside its
/// `scales`, and returns both.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn triangularize<K: Isa, T: Float, N: Size, M: Size>(
    isa: K,
    mut array: PreArray<T, N, M>,
    scales: &Vector<T, M>,
    mask: Mask<'_>,
) -> Result<Conditional<T, N, M>, (usize, T)> {
    let (m, digits) = (scales.nrows(), Digits::<T>::of(scales.nrows()));
    // For each pivot, the ratio of the terms that it was summed from to its value; and whether some
    // component had no noise.
    let (mut excess, mut exact) = (pool::zeros::<T, _, _>(scales.shape_generic().0, U1), false);
    let whole_noise = kernel::weighted_squares(isa, &array.noise, |_| T::one());
    for i in 0..m {
        let rotation = Rotation::clearing(&array, i);
        let (deviation, row) = (rotation.length(), |k: usize| array.noise[(i, k)]);
        let all_terms = (0..i).fold(scales[i], |sum, k| sum + row(k) * row(k) * excess[k]);
        let (noisy, variance) =
            (digits.is_noisy(row(i) * row(i), scales[i]), deviation * deviation);
        if digits.shows(variance, all_terms, noisy) && !mask.skips(i) {
            let is_exact = !noisy && digits.is_exact(row(i) * row(i), whole_noise[i], scales[i]);
            (excess[i], exact) = (all_terms / variance, exact | is_exact);
            rotation.apply(isa, &mut array);
        } else if mask.requires(i) || !(variance.is_finite() || mask.skips(i)) {
            return Err((i, variance));
        } else {
            kernel::clear_column(&mut array.noise, i);
        }
    }
    if exact {
        kernel::outlined(|| leave_no_residue(&mut array, &excess));
    }
    let PreArray { noise, gain, factor, .. } = array;
    let weights = kernel::scale_columns(isa, &gain, |j| kernel::inverse_or_zero(noise[(j, j)]));
    Ok(Conditional { output_covariance: kernel::as_ldl(isa, &noise), weights, uncertainty: factor })
}

/// The tests by which a factored form tells a pivot of the innovation covariance from rounding
/// error.
#[derive(Clone, Copy, Debug)]
pub struct Digits<T> {
    /// A variance below this fraction of the terms that it was summed from is rounding error.
    pub rounding: T,
}

impl<T: Float> Digits<T> {
    /// The tests for a reading with this many `components`, each of which costs one rotation.
    #[inline(always)]
    pub fn of(components: usize) -> Self {
        let share = negligible::<T>(4 * components);
        Self { rounding: share * share }
    }

    /// Whether the variance `noise` counts beside the `scale` of its component.
    #[inline(always)]
    pub fn is_noisy(self, noise: T, scale: T) -> bool {
        noise > scale * self.rounding
    }

    /// Whether the variance `noise` counts as zero, so that the reading may leave a state with no
    /// variance. It does if it is only the rounding error of the `whole` noise of its component, or
    /// is negligible beside the `scale` even in `f64`. So in `f32`, a wide prior alone does not
    /// make a reading exact.
    #[inline(always)]
    pub fn is_exact(self, noise: T, whole: T, scale: T) -> bool {
        let in_double = T::of((f64::EPSILON / T::EPSILON) * (f64::EPSILON / T::EPSILON));
        noise <= whole.max(scale * in_double) * self.rounding
    }

    /// Whether a `variance` is finite, and can be told from zero given the size of the `terms` that
    /// it was summed from. The test is stricter if it contains no noise.
    #[inline(always)]
    pub fn shows(self, variance: T, terms: T, is_noisy: bool) -> bool {
        let share = if is_noisy { self.rounding } else { DIVISIBLE.get::<T>() * DIVISIBLE.get() };
        variance > terms * share + T::of(T::MIN_POSITIVE) && variance.is_finite()
    }
}

/// Sets to zero the variance of each state that noiseless readings determine. Otherwise its
/// rounding error would be mistaken for variance at the next update.
fn leave_no_residue<T: Float, N: Size, M: Size>(
    array: &mut PreArray<T, N, M>,
    excess: &Vector<T, M>,
) {
    let explained = kernel::weighted_squares(Shared, &array.gain, |j| excess[j]);
    let rounding = Digits::<T>::of(excess.nrows() + explained.nrows()).rounding;
    kernel::drop_rows(&mut array.factor, |i| explained[i] * rounding);
}
