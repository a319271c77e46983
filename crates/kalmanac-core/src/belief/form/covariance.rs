//! The forms that store the covariance itself.

use kalmanac_math::kernel::{
    self, Floors, Isa, Ldl, Pivots, Shared, plain, rolled, transposed, variances_exceed,
};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::{Float, Matrix, Size, Vector, rarely};
use nalgebra::U1;

use super::repeats::{disagree, reconciled};
use super::{Change, Conditional, Form, Recursions, finite, in_range, reversible, root};
use crate::error::{Error, Failure};
use crate::integral::{Joint, joint_apart};
use crate::model::Remainder;

/// The default [`Form`]: the covariance, updated by `P - K Uᵀ`.
///
/// When a variance falls so far that a third of its digits would cancel, that update is done in
/// [`Joseph`] form instead.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Covariance;

/// The [`Form`] that stores the covariance and always updates it by
/// `(I - K H) P (I - K H)ᵀ + K R Kᵀ`, a sum of squares that rounding cannot make indefinite.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Joseph;

macro_rules! covariance_form {
    ($form:ty, $always_joseph:literal) => {
        impl Form for $form {}

        impl Recursions for $form {
            const NAME: &'static str = "covariance";

            type Aside<T: Float, N: Size> = ();

            #[inline]
            fn store<T: Float, N: Size>(
                covariance: Remainder<T, N>,
            ) -> Result<Scratch<T, N, N>, Error> {
                Ok(covariance.into_covariance())
            }

            #[inline(always)]
            fn covariance<T: Float, N: Size>(spread: &Matrix<T, N, N>) -> Scratch<T, N, N> {
                kernel::symmetrized(spread)
            }

            #[inline(always)]
            fn factor<K: Isa, T: Float, N: Size>(
                isa: K,
                spread: &Matrix<T, N, N>,
            ) -> Result<Scratch<T, N, N>, Error> {
                Ok(kernel::cholesky(isa, spread))
            }

            #[inline(always)]
            fn time_update<K: Isa, T: Float, N: Size, M: Size>(
                isa: K,
                spread: &Matrix<T, N, N>,
                (): &(),
                joint: Joint<'_, T, N, M>,
            ) -> Result<Change<T, M, Self>, Failure<K>> {
                Ok(Change::to(propagate(isa, spread, joint)?))
            }

            #[inline(always)]
            fn measurement_update<K: Isa, T: Float, N: Size, M: Size>(
                isa: K,
                spread: &Matrix<T, N, N>,
                (): &(),
                joint: Joint<'_, T, N, M>,
                pivots: Pivots<'_>,
                residual: &Vector<T, M>,
            ) -> Result<(Change<T, N, Self>, Ldl<T, M>), Failure<K>> {
                if const { !K::INLINE && !$always_joseph }
                    && let Some(done) = super::padded::observe(spread, joint, pivots, residual)
                {
                    return Ok(done);
                }
                let conditional = condition_as::<$always_joseph, K, T, N, M>(
                    isa,
                    spread,
                    joint,
                    pivots,
                    Some(residual),
                )?;
                let (mut change, outcome) = conditional.given(isa, residual);
                // An inlined step has given up long before.
                if const { !K::INLINE }
                    && disagree(&outcome, residual, || joint.terms(isa, |j| spread[(j, j)]))
                {
                    let factor = kernel::cholesky(Shared, spread);
                    change.shift = reconciled(&factor, joint, pivots, residual).or(change.shift);
                }
                Ok((change, outcome))
            }

            #[inline(always)]
            fn smoother_gain<K: Isa, T: Float, N: Size>(
                isa: K,
                spread: &Matrix<T, N, N>,
                joint: Joint<'_, T, N, N>,
                coordinates: &Vector<T, N>,
            ) -> Result<Option<Conditional<T, N, N>>, Failure<K>> {
                let (mut cross, outcome) = joint.covariances(isa, spread);
                let terms = terms(isa, spread, joint, &outcome);
                let floors = (reversible::<Self, _, _>(&terms, coordinates), T::one());
                let Some((outcome, _)) = Ldl::keeping(isa, outcome, floors, Pivots::Required)
                else {
                    return Ok(None);
                };
                // Over a short step most of the variance cancels, so that is no reason to give up.
                let (moments, least) =
                    ((&mut cross.0, outcome, Pivots::Required), kernel::too_far());
                subtract::<$always_joseph, true, K, T, N, N>(isa, spread, joint, moments, least)
                    .map(Some)
            }
        }
    };
}

covariance_form!(Covariance, false);
covariance_form!(Joseph, true);

/// `S = A P Aᵀ + Q`.
#[inline(always)]
pub fn propagate<K: Isa, T: Float, N: Size, M: Size>(
    isa: K,
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
) -> Result<Scratch<T, M, M>, Failure<K>> {
    if const { !K::INLINE }
        && let Some(covariance) = super::padded::propagate(prior, joint)
    {
        return Ok(covariance);
    }
    let covariance = joint.propagated(isa, prior);
    if has_digits(isa, prior, joint, &covariance) {
        return Ok(covariance);
    }
    rarely!(K);
    Ok(by_squares(prior, joint)?)
}

/// Whether `outcome`, which is `S` by plain products, is finite and can stand.
#[inline(always)]
pub fn has_digits<K: Isa, T: Float, N: Size, M: Size>(
    isa: K,
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
    outcome: &Matrix<T, M, M>,
) -> bool {
    let sound = if joint.adds_definite_noise() {
        variances_exceed(isa, outcome, None)
    } else {
        // A variance that has lost its digits has correlations that are impossible.
        let terms = joint.terms(isa, |j| prior[(j, j)]);
        variances_exceed(isa, outcome, Some(Floors::of(&terms, kernel::subtractable())))
    };
    sound && (T::NATIVE || in_range(outcome))
}

/// The distribution of `x` given `y`.
#[inline(always)]
pub fn condition<K: Isa, T: Float, N: Size, M: Size>(
    isa: K,
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
    pivots: Pivots<'_>,
) -> Result<Conditional<T, N, M>, Failure<K>> {
    condition_as::<false, K, T, N, M>(isa, prior, joint, pivots, None)
}

/// `S` as a sum of squares, for when a variance has all but cancelled or is not finite.
#[inline(always)]
fn by_squares<T: Float, N: Size, M: Size>(
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
) -> Result<Scratch<T, M, M>, Error> {
    joint.seldom(|joint| {
        let factor = kernel::cholesky(Shared, prior);
        let (terms, rounding) =
            (joint.terms_by_root(Shared, &factor), kernel::negligible::<T>(prior.nrows()));
        let mut root = root::propagate::<Covariance, _, _, _, _>(Shared, &factor, joint)?;
        // Only a prediction is read next. In a smoother's line, dropping would cost half the
        // digits.
        let is_certain = |i: usize| joint.noise.is_some_and(|noise| noise.variances()[i].is_zero());
        kernel::drop_rows(
            &mut root,
            |i| if is_certain(i) { terms[i] * rounding } else { T::zero() },
        );
        finite(Shared, kernel::gram(Shared, None, &root), joint)
    })
}

/// Factors `S = L D Lᵀ` and subtracts, if its pivots have kept their digits. Subtracting would
/// leave rounding error where an exact reading leaves nothing, and that would later pass for
/// variance.
#[inline(always)]
fn condition_as<const ALWAYS_JOSEPH: bool, K: Isa, T: Float, N: Size, M: Size>(
    isa: K,
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
    pivots: Pivots<'_>,
    residual: Option<&Vector<T, M>>,
) -> Result<Conditional<T, N, M>, Failure<K>> {
    if !joint.has_exact(pivots) {
        let (mut cross, outcome) = joint.covariances(isa, prior);
        if let Some((outcome, least)) = subtractable(isa, prior, joint, outcome, pivots, residual) {
            let moments = (&mut cross.0, outcome, pivots);
            return subtract::<ALWAYS_JOSEPH, false, K, T, N, M>(isa, prior, joint, moments, least);
        }
    }
    rarely!(K);
    Ok(through_the_root(prior, joint, pivots, residual)?)
}

/// The factors of `outcome`, which is `S`, if an update may subtract; and the share of itself that
/// each variance must then keep.
#[inline(always)]
pub fn subtractable<K: Isa, T: Float, N: Size, M: Size>(
    isa: K,
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
    outcome: Scratch<T, M, M>,
    pivots: Pivots<'_>,
    residual: Option<&Vector<T, M>>,
) -> Option<(Ldl<T, M>, T)> {
    let floors = (terms(isa, prior, joint, &outcome), kernel::subtractable());
    let (outcome, strain) = Ldl::keeping(isa, outcome, floors, pivots)?;
    // The mean moves by as many deviations as the reading is off, and its error with it.
    let is_near = strain.zip(residual).is_none_or(
        #[inline(always)]
        |(strain, residual)| outcome.distance_squared(residual) * strain * strain < T::of(1e2),
    );
    if !is_near {
        return None;
    }
    Some((outcome, strain.map_or(-T::zero(), |s| s * kernel::strained()) + kernel::too_far()))
}

/// [`Joint::terms`], by the quickest way that the joint allows. `outcome` is `S`.
#[cfg_attr(not(debug_assertions), inline(always))]
fn terms<K: Isa, T: Float, N: Size, M: Size>(
    isa: K,
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
    outcome: &Matrix<T, M, M>,
) -> Scratch<T, M> {
    if joint.never_cancels() {
        return pool::tabulate(joint.outputs(), U1, |i, _| outcome[(i, i)]);
    }
    joint.terms(isa, |j| prior[(j, j)])
}

/// `K = U S⁻¹` and `P - K Uᵀ`, by way of `W = U L⁻ᵀ`, if each variance keeps the share `least` of
/// itself. If not, it goes on in Joseph form, which is rare unless it `OFTEN_CANCELS`.
#[inline(always)]
fn subtract<
    const ALWAYS_JOSEPH: bool,
    const OFTEN_CANCELS: bool,
    K: Isa,
    T: Float,
    N: Size,
    M: Size,
>(
    isa: K,
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
    (cross, outcome, pivots): (&mut Matrix<T, N, M>, Ldl<T, M>, Pivots<'_>),
    least: T,
) -> Result<Conditional<T, N, M>, Failure<K>> {
    outcome.decorrelate_columns(isa, cross);
    let weights = outcome.divide_columns(isa, cross, pivots);
    if !ALWAYS_JOSEPH {
        let spread = kernel::subtract_symmetric(isa, prior, &weights, transposed(cross));
        if variances_exceed(isa, &spread, Some(Floors::of_variances(prior, least))) {
            return Ok(Conditional { outcome, weights, spread });
        }
        if !OFTEN_CANCELS {
            rarely!(K);
        }
    }
    let noise = joint.unexplained_root(isa);
    let is_exact = |i: usize| noise[(i, i)].powi(2) < outcome.pivots[i] * T::of(T::EPSILON).powi(2);
    if (0..noise.nrows()).any(is_exact) {
        rarely!(K);
        return Ok(through_the_root(prior, joint, pivots, None)?);
    }
    let mut gain = weights.clone();
    outcome.recombine_columns(isa, &mut gain);
    Ok(Conditional { outcome, weights, spread: joseph(isa, prior, joint, &gain, &noise)? })
}

/// The square-root update, for readings that are exact or nearly redundant.
///
/// It loses nothing more, but `P` is known only to the rounding of its entries. Where that rounding
/// shows in the variance of a decorrelated reading, the covariance does not hold the answer.
#[inline(always)]
fn through_the_root<T: Float, N: Size, M: Size>(
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
    pivots: Pivots<'_>,
    residual: Option<&Vector<T, M>>,
) -> Result<Conditional<T, N, M>, Error> {
    joint.seldom(|joint| {
        let factor =
            joint.slope.basis().map_or_else(|| kernel::cholesky(Shared, prior), pool::copy);
        let Conditional { outcome, weights, spread } =
            root::condition(Shared, &factor, joint, pivots)?;

        let mut rows = kernel::transpose(joint.slope.coefficients());
        outcome.decorrelate_columns(Shared, &mut rows);
        let rows = kernel::transpose(&rows);
        let terms =
            Joint::of(joint.slope.with_coefficients(&rows)).terms(Shared, |j| prior[(j, j)]);
        let noise = joint.unexplained(pivots).pivots;
        let news = residual.map(|residual| outcome.decorrelate(residual));
        let is_lost = |&i: &usize| {
            // A reading that is far off moves each state the further, and the error with it.
            let spread = news.as_ref().map_or(T::zero(), |v| v[i] * v[i]).max(outcome.pivots[i]);
            let explained = |k: usize| weights[(k, i)].powi(2) * spread / prior[(k, k)];
            let varied = rolled(0..prior.nrows()).filter(|&k| prior[(k, k)] > T::zero());
            kernel::is_lost(outcome.pivots[i], noise[i], terms[i], varied.map(explained))
        };
        if let Some(component) =
            rolled(0..noise.nrows()).filter(|&i| pivots.requires(i)).find(is_lost)
        {
            return Err(Error::SingularInnovation { component });
        }
        Ok(Conditional { outcome, weights, spread: kernel::gram(Shared, None, &spread) })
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
    joint_apart!(!K::INLINE, joint, |joint| {
        let factor = match joint.slope.basis() {
            Some(basis) => pool::copy(basis),
            None => kernel::cholesky(isa, prior),
        };
        let mut kept =
            kernel::subtract_product(isa, &factor, gain, plain(&joint.whitened(isa, &factor)));
        // What cancelled entirely is rounding error, which could exceed the noise of a precise reading.
        kernel::drop_cancelled(&mut kept, &kernel::magnitudes(&factor), kernel::negligible(0));
        let admitted = kernel::product(isa, gain, plain(noise));
        finite(isa, kernel::gram(isa, Some(&kernel::gram(isa, None, &admitted).0), &kept), joint)
    })
}
