//! The two recursions on triangular roots, by orthogonal transformations.
//!
//! They are the square-root form, and the other forms turn to them where digits run short. See
//! Kailath, Sayed and Hassibi, *Linear Estimation*, chapter 12.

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

/// `[√Q  Z]`, made triangular by the QR update of `F`.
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

/// `Z`. A component that gets no noise, and whose terms cancel, is certain.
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
    // How many times its terms exceed each pivot, and whether some reading had no noise.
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

/// How a factored form judges the variance of one component of a reading, given those before it.
#[derive(Clone, Copy, Debug)]
pub struct Digits<T> {
    /// The share of its terms up to which a variance is rounding error.
    pub rounding: T,
}

impl<T: Float> Digits<T> {
    /// Those that are left after a rotation for each of so many `components`.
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

    /// Whether `noise` is none at all, so that the reading may leave a state certain. It is then
    /// the rounding of the `whole` noise of its component, or is too faint beside the `scale` for
    /// even an `f64`. In `f32` a vague prior alone is no reason.
    #[inline(always)]
    pub fn is_exact(self, noise: T, whole: T, scale: T) -> bool {
        let in_double = T::of((f64::EPSILON / T::EPSILON) * (f64::EPSILON / T::EPSILON));
        noise <= whole.max(scale * in_double) * self.rounding
    }

    /// Whether a `variance` is finite, and can be told from zero beside its `terms`. One with no
    /// noise to vouch for it needs more digits.
    #[inline(always)]
    pub fn shows(self, variance: T, terms: T, is_noisy: bool) -> bool {
        let share = if is_noisy { self.rounding } else { DIVISIBLE.get::<T>() * DIVISIBLE.get() };
        variance > terms * share + T::of(T::MIN_POSITIVE) && variance.is_finite()
    }
}

/// A state that exact readings determine must be left no variance, or rounding error would pass
/// for it when it is next read.
fn leave_no_residue<T: Float, N: Size, M: Size>(
    array: &mut PreArray<T, N, M>,
    excess: &Vector<T, M>,
) {
    let explained = kernel::weighted_squares(Shared, &array.gain, |j| excess[j]);
    let rounding = Digits::<T>::of(excess.nrows() + explained.nrows()).rounding;
    kernel::drop_rows(&mut array.factor, |i| explained[i] * rounding);
}
