//! Handles noiseless readings, such as constraints, of quantities in which a belief may already
//! have no variance.

use kalmanac_math::evidence::{InformationArray, PivotedQr};
use kalmanac_math::kernel;
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::tolerance::{ACCUMULATED_ROUNDING, DIVISIBLE, negligible};
use kalmanac_math::{Float, Matrix, Size, Vector};
use nalgebra::U1;

use crate::error::Error;
use crate::tolerance::{CERTAIN_DRIFT_SLACK, CERTAIN_VALUE_SLACK};

/// The components of a reading, from the least certain to the most. The first `rank` have a
/// variance of their own, given those before them.
///
/// `root` is the factor of their covariance, and `scales` are the sizes of the terms of its
/// variances. `is_halved` says that it was factored from a stored covariance, and so has half the
/// digits. A deviation also counts as zero if it is below the rounding of a value that is summed
/// from terms of these `sizes`.
pub fn by_uncertainty<T: Float, M: Size>(
    root: Scratch<T, M, M>,
    (scales, sizes): (&Vector<T, M>, &Vector<T, M>),
    is_halved: bool,
) -> PivotedQr<T, M> {
    let share = if is_halved { DIVISIBLE.get::<T>().sqrt() } else { DIVISIBLE.get() };
    let weight = |i: usize, _| kernel::root(scales[i]) + sizes[i] * (negligible::<T>(0) / share);
    InformationArray::centred(root)
        .split_beside(pool::tabulate(scales.shape_generic().0, U1, weight), share)
}

/// The rows of `matrix` in that order, with zeros for those that are certain.
pub fn uncertain_rows<T: Float, M: Size, N: Size>(
    split: &PivotedQr<T, M>,
    matrix: &Matrix<T, M, N>,
) -> Scratch<T, M, N> {
    let (m, n) = matrix.shape_generic();
    pool::tabulate(
        m,
        n,
        |i, j| if i < split.rank { matrix[(split.order[i], j)] } else { T::zero() },
    )
}

/// Which of those rows to condition on.
pub fn uncertain<T: Float, M: Size>(split: &PivotedQr<T, M>) -> Scratch<bool, M> {
    let mut flags = pool::filled(split.order.shape_generic().0, U1, false);
    flags.as_mut_slice()[..split.rank].fill(true);
    flags
}

/// Requires that each component with no variance has a residual, in `misses`, that rounding can
/// explain. That is the rounding of values of these `sizes`, plus the drift of the mean that
/// rounding in a covariance with these `scales` allows.
pub fn check_agreement<T: Float, M: Size>(
    split: &PivotedQr<T, M>,
    misses: &Vector<T, M>,
    (scales, sizes): (&Vector<T, M>, &Vector<T, M>),
) -> Result<(), Error> {
    let slack = |i: usize| {
        sizes[i] * ACCUMULATED_ROUNDING.get() * CERTAIN_VALUE_SLACK.get()
            + kernel::root(scales[i]) * DIVISIBLE.get() * CERTAIN_DRIFT_SLACK.get()
    };
    match split.order.iter().copied().skip(split.rank).find(|&i| misses[i].abs() > slack(i)) {
        Some(index) => Err(Error::Contradiction { index }),
        None => Ok(()),
    }
}
