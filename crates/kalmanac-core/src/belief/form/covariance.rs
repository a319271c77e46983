//! The forms that store the covariance itself.
//!
//! With `A` the Jacobian of the model and `U = P Aᵀ`, let `S` be `A P Aᵀ` with the noise added:
//!
//! | Step | Usually | Where that would lose digits |
//! | --- | --- | --- |
//! | time update | `P ← S`, by [`propagate`] | `by_squares` |
//! | measurement update | `P ← P - U S⁻¹ Uᵀ`, by `subtract` | `joseph` or `through_the_root`, as `guard.rs` says |
//! | either, on a large state that exact readings make partly certain | | `exact.rs` first |
//! | its shift of the mean | `K v` | `reconciled`, in `repeats.rs` |
//!
//! At a small run-time size, `padded.rs` first tries the usual way at the next fixed size.

use kalmanac_math::kernel::{
    self, Floors, Isa, Ldl, Mask, Shared, plain, transposed, variances_exceed,
};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::tolerance::negligible;
use kalmanac_math::tolerance::{LEAST_KEPT_VARIANCE, SUBTRACTABLE_PIVOT};
use kalmanac_math::{Float, Matrix, Size, Vector, apart, rarely};

use super::guard::may_subtract;
use super::repeats::{disagree, reconciled};
use super::{
    Change, Conditional, Downdate, Form, Recursions, exact, finite, in_range, padded, reversible,
    root,
};
use crate::error::{Error, Failure};
use crate::integral::Joint;
use crate::model::Remainder;

/// The default [`Form`], which stores the covariance and updates it by `P - K Uᵀ`. `K` is the gain,
/// and `U` the cross-covariance of the state and the reading.
///
/// When a variance falls so far that a third of its digits would cancel, that update is done in
/// [`Joseph`] form instead.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Covariance;

/// The [`Form`] that stores the covariance and always updates it by
/// `(I - K H) P (I - K H)ᵀ + K R Kᵀ`, a sum of squares that rounding cannot make indefinite.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Joseph;

/// A form that stores the covariance.
pub trait StoresCovariance:
    Copy + core::fmt::Debug + Default + PartialEq + Send + Sync + 'static
{
    /// Whether its update subtracts where it may, and so takes the Joseph form only where it must.
    const SUBTRACTS: bool;
}

impl StoresCovariance for Covariance {
    const SUBTRACTS: bool = true;
}

impl StoresCovariance for Joseph {
    const SUBTRACTS: bool = false;
}

impl Form for Covariance {}

impl Form for Joseph {}

impl<F: StoresCovariance> Recursions for F {
    const NAME: &'static str = "covariance";

    type Aside<T: Float, N: Size> = ();

    #[inline]
    fn store<T: Float, N: Size>(covariance: Remainder<T, N>) -> Result<Scratch<T, N, N>, Error> {
        Ok(covariance.into_covariance())
    }

    #[inline(always)]
    fn covariance<T: Float, N: Size>(stored: &Matrix<T, N, N>) -> Scratch<T, N, N> {
        kernel::symmetrized(stored)
    }

    #[inline(always)]
    fn variance<T: Float, N: Size>(covariance: &Matrix<T, N, N>, i: usize) -> T {
        covariance[(i, i)]
    }

    #[inline(always)]
    fn factor<K: Isa, T: Float, N: Size>(
        isa: K,
        covariance: &Matrix<T, N, N>,
    ) -> Result<Scratch<T, N, N>, Error> {
        Ok(kernel::cholesky(isa, covariance))
    }

    #[inline(always)]
    fn check_motion<T: Float, N: Size>(
        prior: &Matrix<T, N, N>,
        joint: Joint<'_, T, N, N>,
    ) -> Result<(), Error> {
        super::drive::check(prior, joint)
    }

    #[inline(always)]
    fn time_update<K: Isa, T: Float, N: Size, M: Size>(
        isa: K,
        prior: &Matrix<T, N, N>,
        (): &(),
        joint: Joint<'_, T, N, M>,
    ) -> Result<Change<T, M, Self>, Failure<K>> {
        Ok(Change::to(propagate(isa, prior, joint)?))
    }

    #[inline(always)]
    fn measurement_update<K: Isa, T: Float, N: Size, M: Size>(
        isa: K,
        prior: &Matrix<T, N, N>,
        (): &(),
        joint: Joint<'_, T, N, M>,
        mask: Mask<'_>,
        residual: &Vector<T, M>,
    ) -> Result<(Change<T, N, Self>, Ldl<T, M>), Failure<K>> {
        // A small run-time size first tries this same function, inlined at the next fixed size. A
        // fixed size whose inlined step gave up comes here at a run-time size too (`shared.rs`).
        if const { !K::INLINE && F::SUBTRACTS }
            && let Some(done) = padded::measurement_update(prior, joint, mask, residual)
        {
            return Ok(done);
        }
        let conditional = condition_as::<F, K, T, N, M>(isa, prior, joint, mask, Some(residual))?;
        let (mut change, factors) = conditional.given(isa, residual);
        // Nearly redundant components that disagree make the gain amplify rounding error in the
        // mean. An inlined step does not look for them: in `f64` they have already failed the tests
        // of `guard.rs`, and in `f32` those that pass leave the shift of the mean a relative error
        // near 10⁻⁴.
        if const { !K::INLINE }
            && disagree(&factors, residual, || joint.scales(isa, |j| prior[(j, j)]))
        {
            let factor = kernel::cholesky(Shared, prior);
            change.shift = reconciled(&factor, joint, mask, residual).or(change.shift);
        }
        Ok((change, factors))
    }

    #[inline(always)]
    fn smoother_gain<K: Isa, T: Float, N: Size>(
        isa: K,
        prior: &Matrix<T, N, N>,
        joint: Joint<'_, T, N, N>,
        coordinates: &Vector<T, N>,
    ) -> Result<Option<Conditional<T, N, N>>, Failure<K>> {
        let (mut cross, predicted) = joint.covariances(isa, prior);
        let scales = joint.scales_of(isa, prior, &predicted);
        let floors = (reversible::<Self, _, _>(&scales, coordinates), T::one());
        let Some((factors, _)) = Ldl::keeping(isa, predicted, floors, Mask::Required) else {
            return Ok(None);
        };
        // Over a short step most of the variance cancels, so that is no reason to give up.
        let moments = (&mut cross.0, factors, Mask::Required);
        subtract::<F, true, K, T, N, N>(isa, prior, joint, moments, LEAST_KEPT_VARIANCE.get())
            .map(Some)
    }

    #[inline(always)]
    fn sparse_transport<T: Float, N: Size>(
        covariance: &Matrix<T, N, N>,
        entries: impl Fn(&mut dyn FnMut(usize, usize, T)),
    ) -> Option<Scratch<T, N, N>> {
        // At a fixed size, the unrolled dense product is quicker.
        if const { N::FIXED.is_some() } {
            None
        } else {
            Some(kernel::sparse_congruence(covariance, entries))
        }
    }

    fn downdate<T: Float, N: Size, P: Size, M: Size>(
        prior: &Matrix<T, N, N>,
        inputs: &Vector<usize, P>,
        joint: Joint<'_, T, P, M>,
        mask: Mask<'_>,
        residual: &Vector<T, M>,
    ) -> Option<Downdate<T, N, M>> {
        if !F::SUBTRACTS || joint.has_exact(mask) {
            return None;
        }
        let own = kernel::block_of(prior, inputs);
        let innovation_covariance = joint.covariances(Shared, &own).1;
        let (factors, least_kept) =
            may_subtract(Shared, &own, joint, innovation_covariance, mask, Some(residual))?;

        let mut cross = kernel::covariance_with(prior, inputs, joint.slope.coefficients());
        factors.decorrelate_columns(Shared, &mut cross);
        let columns = kernel::scale_columns(Shared, &cross, |j| factors.per_deviation(j));
        let mut whitened = factors.decorrelate(residual);
        whitened.iter_mut().zip(0..).for_each(|(value, j)| *value *= factors.per_deviation(j));

        let (lost, most) = (kernel::row_squares(&columns), T::one() - least_kept);
        let keeps = (0..lost.nrows()).all(|i| lost[i] <= prior[(i, i)] * most);
        let shift = kernel::product(Shared, &columns, plain(&whitened));
        (keeps && kernel::all_finite(lost.as_slice())).then_some(Downdate { columns, shift })
    }
}

/// The predicted covariance, `S = A P Aᵀ + Q`.
#[inline(always)]
pub fn propagate<K: Isa, T: Float, N: Size, M: Size>(
    isa: K,
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
) -> Result<Scratch<T, M, M>, Failure<K>> {
    if const { !K::INLINE }
        && let Some(covariance) = padded::propagate(prior, joint)
    {
        return Ok(covariance);
    }
    let covariance = joint.propagated(isa, prior);
    if has_digits(isa, prior, joint, &covariance) {
        return Ok(covariance);
    }
    rarely!(K);
    if const { kernel::may_be_large::<K, N>() }
        && kernel::is_large(prior.nrows())
        && let Some(covariance) = exact::with_certain_states(prior, joint, covariance)
    {
        return Ok(covariance);
    }
    Ok(by_squares(prior, joint)?)
}

/// Whether the `predicted` covariance, made by plain products, is finite and has lost no variance
/// to cancellation.
#[inline(always)]
pub fn has_digits<K: Isa, T: Float, N: Size, M: Size>(
    isa: K,
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
    predicted: &Matrix<T, M, M>,
) -> bool {
    let sound = if joint.adds_definite_noise() {
        variances_exceed(isa, predicted, None)
    } else {
        // A variance that has lost its digits has correlations that are impossible.
        let scales = joint.scales(isa, |j| prior[(j, j)]);
        variances_exceed(isa, predicted, Some(Floors::of(&scales, SUBTRACTABLE_PIVOT.get())))
    };
    sound && (T::NATIVE || in_range(predicted))
}

/// The predicted covariance as a sum of squares, for when a variance has all but cancelled or is
/// not finite.
#[inline(always)]
fn by_squares<T: Float, N: Size, M: Size>(
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
) -> Result<Scratch<T, M, M>, Error> {
    joint.seldom(|joint| {
        let factor = kernel::cholesky(Shared, prior);
        let (scales, rounding) =
            (joint.scales_by_root(Shared, &factor), negligible::<T>(prior.nrows()));
        let mut root = root::propagate::<Covariance, _, _, _, _>(Shared, &factor, joint)?;
        // Rounding error is cleared only where the joint has a noise, as a prediction does, since a
        // reading may follow. In a smoother's linearisation, clearing it would cost half the
        // digits.
        let is_certain = |i: usize| joint.noise.is_some_and(|noise| noise.variances()[i].is_zero());
        kernel::drop_rows(
            &mut root,
            |i| if is_certain(i) { scales[i] * rounding } else { T::zero() },
        );
        finite(Shared, kernel::gram(Shared, None, &root), joint)
    })
}

/// The distribution of `x` given `y`, whatever its value.
#[inline(always)]
pub fn condition<K: Isa, T: Float, N: Size, M: Size>(
    isa: K,
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
    mask: Mask<'_>,
) -> Result<Conditional<T, N, M>, Failure<K>> {
    condition_as::<Covariance, K, T, N, M>(isa, prior, joint, mask, None)
}

/// The distribution of `x` given `y`, in the form `F`: by subtracting if the guard allows it, and
/// otherwise through the square root.
#[inline(always)]
fn condition_as<F: StoresCovariance, K: Isa, T: Float, N: Size, M: Size>(
    isa: K,
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
    mask: Mask<'_>,
    residual: Option<&Vector<T, M>>,
) -> Result<Conditional<T, N, M>, Failure<K>> {
    if !joint.has_exact(mask) {
        let (mut cross, innovation_covariance) = joint.covariances(isa, prior);
        if let Some((factors, least_kept)) =
            may_subtract(isa, prior, joint, innovation_covariance, mask, residual)
        {
            let moments = (&mut cross.0, factors, mask);
            return subtract::<F, false, K, T, N, M>(isa, prior, joint, moments, least_kept);
        }
    }
    rarely!(K);
    if const { F::SUBTRACTS && kernel::may_be_large::<K, N>() }
        && kernel::is_large(prior.nrows())
        && joint.has_exact(mask)
        && let Some(conditional) = exact::condition(prior, joint, mask)
    {
        return Ok(conditional);
    }
    Ok(through_the_root(prior, joint, mask, residual)?)
}

/// The posterior `P - K Uᵀ` for the gain `K = U S⁻¹`. With `S = L D Lᵀ` and `W = U L⁻ᵀ`, that is
/// `P - (W D⁻¹) Wᵀ`. So only the `weights`, `W D⁻¹ = K L`, are formed.
///
/// If a variance falls below the fraction `least_kept` of its prior value, the Joseph form is used
/// instead. An inlined step leaves that to the shared one, unless `OFTEN_CANCELS` is set.
#[inline(always)]
fn subtract<F: StoresCovariance, const OFTEN_CANCELS: bool, K: Isa, T: Float, N: Size, M: Size>(
    isa: K,
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
    (cross, output_covariance, mask): (&mut Matrix<T, N, M>, Ldl<T, M>, Mask<'_>),
    least_kept: T,
) -> Result<Conditional<T, N, M>, Failure<K>> {
    output_covariance.decorrelate_columns(isa, cross);
    let weights = output_covariance.divide_columns(isa, cross, mask);
    if const { F::SUBTRACTS } {
        let uncertainty = kernel::subtract_symmetric(isa, prior, &weights, transposed(cross));
        if variances_exceed(isa, &uncertainty, Some(Floors::of_variances(prior, least_kept))) {
            return Ok(Conditional { output_covariance, weights, uncertainty });
        }
        if const { !OFTEN_CANCELS } {
            rarely!(K);
        }
    }
    // Noise whose deviation is below `ε` of the innovation's counts as none. Joseph's form would
    // then leave rounding error as variance. The guard has already weighed how far off the reading
    // is.
    let noise = joint.unexplained_root(isa);
    let is_negligible =
        |i: usize| noise[(i, i)].powi(2) < output_covariance.pivots[i] * T::of(T::EPSILON).powi(2);
    if (0..noise.nrows()).any(is_negligible) {
        rarely!(K);
        return Ok(through_the_root(prior, joint, mask, None)?);
    }
    let mut gain = weights.clone();
    output_covariance.recombine_columns(isa, &mut gain);
    Ok(Conditional {
        output_covariance,
        weights,
        uncertainty: joseph(isa, prior, joint, &gain, &noise)?,
    })
}

/// The square-root update, for readings that are exact or nearly redundant.
///
/// The update itself loses no more precision, but `P` is known only to the rounding of its entries.
/// Where that rounding shows in the variance of a decorrelated reading, it fails with
/// `SingularInnovation`.
#[inline(always)]
fn through_the_root<T: Float, N: Size, M: Size>(
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
    mask: Mask<'_>,
    residual: Option<&Vector<T, M>>,
) -> Result<Conditional<T, N, M>, Error> {
    joint.seldom(|joint| {
        let factor =
            joint.slope.basis().map_or_else(|| kernel::cholesky(Shared, prior), pool::copy);
        let Conditional { output_covariance, weights, uncertainty } =
            root::condition(Shared, &factor, joint, mask)?;

        let mut rows = kernel::transpose(joint.slope.coefficients());
        output_covariance.decorrelate_columns(Shared, &mut rows);
        let rows = kernel::transpose(&rows);
        let scales =
            Joint::of(joint.slope.with_coefficients(&rows)).scales(Shared, |j| prior[(j, j)]);
        let noise = joint.unexplained(mask).pivots;
        let news = residual.map(|residual| output_covariance.decorrelate(residual));
        let is_lost = |&i: &usize| {
            // A reading that is far off moves each state the further, and the error with it.
            let uncertainty =
                news.as_ref().map_or(T::zero(), |v| v[i] * v[i]).max(output_covariance.pivots[i]);
            let explained = |k: usize| weights[(k, i)].powi(2) * uncertainty / prior[(k, k)];
            let varied = (0..prior.nrows()).filter(|&k| prior[(k, k)] > T::zero());
            kernel::is_lost(output_covariance.pivots[i], noise[i], scales[i], varied.map(explained))
        };
        if let Some(component) = (0..noise.nrows()).filter(|&i| mask.requires(i)).find(is_lost) {
            return Err(Error::SingularInnovation { component });
        }
        Ok(Conditional {
            output_covariance,
            weights,
            uncertainty: kernel::gram(Shared, None, &uncertainty),
        })
    })
}

/// `(L - K Z)(L - K Z)ᵀ + K R Kᵀ`, where `P = L Lᵀ` and `Z = H L`.
#[inline(always)]
fn joseph<K: Isa, T: Float, N: Size, M: Size>(
    isa: K,
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
    gain: &Matrix<T, N, M>,
    noise: &Matrix<T, M, M>,
) -> Result<Scratch<T, N, N>, Failure<K>> {
    apart!(!K::INLINE, {
        let factor = match joint.slope.basis() {
            Some(basis) => pool::copy(basis),
            None => kernel::cholesky(isa, prior),
        };
        let mut kept =
            kernel::subtract_product(isa, &factor, gain, plain(&joint.whitened(isa, &factor)));
        // What cancelled entirely is rounding error, which could exceed the noise of a precise
        // reading.
        kernel::drop_cancelled(&mut kept, &kernel::magnitudes(&factor), negligible(0));
        let admitted = kernel::product(isa, gain, plain(noise));
        finite(isa, kernel::gram(isa, Some(&kernel::gram(isa, None, &admitted).0), &kept), joint)
    })
}
