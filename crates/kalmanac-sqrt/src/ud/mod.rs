//! The UD form of Bierman and Thornton, for firmware.
//!
//! With `P = L D Lᵀ`, the state is `x = m + L z`, where the components of `z` are independent and
//! have the variances `D`. A model is then `y - μ = Z z + G u`, where `Z = A L` for the Jacobian
//! `A`, `G` is the root of the noise, and `u` is standard normal.
//!
//! A prediction orthogonalises the rows of `[Z G]` by weighted Gram-Schmidt. An update processes
//! those rows one at a time, and decorrelates the later rows from each. Noise-free readings and
//! singular noise take the same path as any others, so there is no fallback, and every step needs
//! the same amount of stack.

mod rows;

use kalmanac_core::backend::{
    Change, Conditional, Failure, Joint, Recursions, Remainder, check, check_range, no_variance,
};
use kalmanac_core::nalgebra::{U1, U3};
use kalmanac_core::{Belief, Error, Form};
use kalmanac_math::kernel::{self, Isa, Ldl, Mask, UnitFactors, rolled};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::{Float, Matrix, Size, Vector};

use crate::SquareRoot;
use rows::{Line, Readings};

/// A Gaussian belief that stores a mean and the factors `U D Uᵀ` of its covariance.
///
/// It is as accurate as the square-root form, takes the least flash of any form, and needs a fixed
/// amount of stack.
pub type UdGaussian<T, X> = Belief<T, X, Ud>;

/// The [`Form`] that stores the covariance as a unit triangular factor and a diagonal factor.
///
/// It refuses one kind of update that [`SquareRoot`] accepts: precise readings that observe almost
/// the same quantity, and disagree by so many standard deviations that rounding error would show in
/// the mean.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[doc(alias("Bierman", "Thornton", "UDU", "LDL"))]
pub struct Ud;

impl Form for Ud {}

impl Recursions for Ud {
    const FACTORED: bool = true;

    const HAS_RARE_PATHS: bool = false;

    const NAME: &'static str = "unit triangular";

    type Aside<T: Float, N: Size> = ();

    #[inline]
    fn store<T: Float, N: Size>(covariance: Remainder<T, N>) -> Result<Scratch<T, N, N>, Error> {
        let mut factors = covariance.into_root();
        let n = factors.shape_generic().0;
        kernel::weighted_gram_schmidt(&mut pool::zeros(n, n), &pool::zeros(n, U1), &mut factors);
        Ok(factors)
    }

    #[inline(always)]
    fn store_checked<T: Float, N: Size>(
        quantity: &'static str,
        given: &Matrix<T, N, N>,
    ) -> Result<Scratch<T, N, N>, Error> {
        let (slack, n) = (check::slack(quantity, given)?, given.shape_generic().0);
        let mut rows = pool::zeros(n, n);
        let mut packed = pool::zeros(n, n);
        let (mut weights, mut left) = (pool::zeros(n, U1), pool::stale(n, U1));
        kernel::pivoted_rows(
            given.as_slice(),
            rows.as_mut_slice(),
            [weights.as_mut_slice(), left.as_mut_slice()],
        );
        kernel::weighted_gram_schmidt(&mut rows, &weights, &mut packed);
        check::gives_back(quantity, (given, &slack), &|i, j| {
            kernel::packed_entry(packed.as_slice(), n.value(), (i, j))
        })?;
        Ok(packed)
    }

    fn covariance<T: Float, N: Size>(packed: &Matrix<T, N, N>) -> Scratch<T, N, N> {
        let n = packed.shape_generic().0;
        pool::tabulate(n, n, |i, j| {
            kernel::packed_entry(packed.as_slice(), n.value(), (i.max(j), i.min(j)))
        })
    }

    #[inline]
    fn variance<T: Float, N: Size>(packed: &Matrix<T, N, N>, i: usize) -> T {
        kernel::packed_entry(packed.as_slice(), packed.nrows(), (i, i))
    }

    #[inline]
    fn factor<K: Isa, T: Float, N: Size>(
        _: K,
        packed: &Matrix<T, N, N>,
    ) -> Result<Scratch<T, N, N>, Error> {
        Ok(root(packed))
    }

    #[inline(always)]
    fn time_update<K: Isa, T: Float, N: Size, M: Size>(
        isa: K,
        packed: &Matrix<T, N, N>,
        (): &(),
        joint: Joint<'_, T, N, M>,
    ) -> Result<Change<T, M, Self>, Failure<K>> {
        if joint.may_be_improper()
            && let Some(whole) = joint.improper_root(&root(packed))
        {
            return Ok(Change::to(Self::store(Remainder { matrix: whole?, factored: true })?));
        }
        let (line, (m, n)) = (Line::of(joint), joint.slope.coefficients().shape_generic());
        let mut rows = pool::stale(n, m);
        let weights = {
            let mut prior = UnitFactors::copy_of(packed);
            prior.unpack();
            line.write_rows(&prior, rows.as_mut_slice());
            if !joint.adds_noise_throughout() {
                line.drop_cancelled(&prior, rows.as_mut_slice());
            }
            prior.weights
        };
        let mut factors = joint.unexplained_root(isa);
        kernel::weighted_gram_schmidt(&mut rows, &weights, &mut factors);
        check_range(isa, &factors, joint)?;
        Ok(Change::to(factors))
    }

    #[inline(always)]
    fn measurement_update<K: Isa, T: Float, N: Size, M: Size>(
        isa: K,
        packed: &Matrix<T, N, N>,
        (): &(),
        joint: Joint<'_, T, N, M>,
        mask: Mask<'_>,
        residual: &Vector<T, M>,
    ) -> Result<(Change<T, N, Self>, Ldl<T, M>), Failure<K>> {
        let (m, n) = joint.slope.coefficients().shape_generic();
        let mut factors = UnitFactors::copy_of(packed);
        let mut shift = pool::zeros(n, U1);
        let mut outcome = Ldl { lower: joint.unexplained_root(isa), pivots: pool::zeros(m, U1) };
        Readings {
            line: Line::of(joint),
            noise: outcome.lower.as_mut_slice(),
            news: pool::copy(residual).as_mut_slice(),
            pivots: outcome.pivots.as_mut_slice(),
            rows: [pool::stale(n, m).as_mut_slice(), pool::stale(n, m).as_mut_slice()],
            scales: pool::stale(m, U3).as_mut_slice(),
            mask,
        }
        .take(&mut factors, &mut shift)
        .map_err(|(component, variance)| no_variance(joint, component, variance))?;
        Ok((Change { shift: Some(shift), ..Change::to(factors.lower) }, outcome))
    }

    #[inline(always)]
    fn smoother_gain<K: Isa, T: Float, N: Size>(
        isa: K,
        packed: &Matrix<T, N, N>,
        joint: Joint<'_, T, N, N>,
        coordinates: &Vector<T, N>,
    ) -> Result<Option<Conditional<T, N, N>>, Failure<K>> {
        SquareRoot::smoother_gain(isa, &root(packed), joint, coordinates)
    }
}

/// The Cholesky factor `L √D` of the packed factors.
#[inline(never)]
fn root<T: Float, N: Size>(packed: &Matrix<T, N, N>) -> Scratch<T, N, N> {
    let (mut root, n) = (pool::copy(packed), packed.nrows());
    for j in rolled(0..n) {
        let deviation = kernel::root(core::mem::replace(&mut root[(j, j)], T::one()));
        rolled(j..n).for_each(|i| root[(i, j)] *= deviation);
    }
    root
}
