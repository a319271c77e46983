//! The covariance recursions at small run-time sizes.
//!
//! There, loops and temporaries cost more than the arithmetic. So the operands are padded to the
//! next of a few fixed sizes, and take the inlined step of that size. An extra state has no
//! variance and an extra output is pure noise, so neither touches the rest. If that step gives up,
//! the shared kernels do it as for any size.

use core::array::from_fn;

use kalmanac_math::kernel::{self, Best, Ldl, Mask};
use kalmanac_math::pool::{self, Pooled, Scratch};
use kalmanac_math::{Float, Matrix, Size, Vector};
use nalgebra::{Const, SMatrix, U1};

use super::{Change, Covariance, Recursions, covariance};
use crate::integral::{Joint, Slope};
use crate::model::Remainder;

/// The most states that are padded.
const STATES: usize = 16;

/// The most readings.
const READINGS: usize = 8;

/// `S`, if the sizes and the joint allow, and nothing unusual happens.
#[inline(always)]
pub fn propagate<T: Float, N: Size, M: Size>(
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
) -> Option<Scratch<T, M, M>> {
    if const { !is_padded::<T, N, M>() } {
        return None;
    }
    let given = Given::of(prior, joint, STATES)?;
    let mut covariance = pool::stale(joint.outputs(), joint.outputs());
    given.propagate_at_next_size(covariance.as_mut_slice())?;
    Some(covariance)
}

/// [`Recursions::measurement_update`], if the sizes and the joint allow, and nothing unusual
/// happens.
#[inline(always)]
pub fn measurement_update<T: Float, N: Size, M: Size, F: Recursions>(
    prior: &Matrix<T, N, N>,
    joint: Joint<'_, T, N, M>,
    mask: Mask<'_>,
    residual: &Vector<T, M>,
) -> Option<(Change<T, N, F>, Ldl<T, M>)> {
    if const { !is_padded::<T, N, M>() } {
        return None;
    }
    let given = Given::read(prior, joint, mask)?;
    let n = prior.shape_generic().0;
    let (mut shift, mut uncertainty) = (pool::stale(n, U1), pool::stale(n, n));
    let mut outcome = Ldl::stale(joint.outputs());
    let results = &mut Results::new(shift.as_mut_slice(), &mut outcome);
    given.update_at_next_size(residual.as_slice(), uncertainty.as_mut_slice(), results)?;
    Some((Change { shift: Some(shift), ..Change::to(uncertainty) }, outcome))
}

/// Whether steps are padded at these sizes. A debug build inlines nothing, and without `std` the
/// size of the code counts for more.
const fn is_padded<T: Float, N: Size, M: Size>() -> bool {
    let is_wanted = cfg!(all(feature = "std", not(debug_assertions)));
    is_wanted && T::NATIVE && (N::FIXED.is_none() || M::FIXED.is_none())
}

// These two are never inlined, so users link to the copies that this crate compiles.
impl<T: Float> Given<'_, T> {
    #[inline(never)]
    fn propagate_at_next_size(&self, result: &mut [T]) -> Option<()> {
        if const { size_of::<T>() == 4 } {
            return match self.states.max(self.outputs) {
                ..=4 => self.propagate::<4>(result),
                5..=8 => self.propagate::<8>(result),
                _ => self.propagate::<16>(result),
            };
        }
        match self.states.max(self.outputs) {
            ..=2 => self.propagate::<2>(result),
            3..=4 => self.propagate::<4>(result),
            5..=6 => self.propagate::<6>(result),
            7..=8 => self.propagate::<8>(result),
            9..=12 => self.propagate::<12>(result),
            _ => self.propagate::<16>(result),
        }
    }

    #[inline(never)]
    fn update_at_next_size(
        &self,
        residual: &[T],
        uncertainty: &mut [T],
        results: &mut Results<'_, T>,
    ) -> Option<()> {
        // A vector holds twice as many `f32`, so fewer sizes serve.
        if const { size_of::<T>() == 4 } {
            return match (self.states, self.outputs) {
                (..=4, ..=2) => self.measurement_update::<4, 2>(residual, uncertainty, results),
                (..=8, ..=4) => self.measurement_update::<8, 4>(residual, uncertainty, results),
                _ => self.measurement_update::<16, 8>(residual, uncertainty, results),
            };
        }
        match (self.states, self.outputs) {
            (..=2, ..=1) => self.measurement_update::<2, 1>(residual, uncertainty, results),
            (..=4, ..=2) => self.measurement_update::<4, 2>(residual, uncertainty, results),
            (..=6, ..=3) => self.measurement_update::<6, 3>(residual, uncertainty, results),
            (..=8, ..=4) => self.measurement_update::<8, 4>(residual, uncertainty, results),
            (_, ..=2) => self.measurement_update::<16, 2>(residual, uncertainty, results),
            (..=12, ..=4) => self.measurement_update::<12, 4>(residual, uncertainty, results),
            (..=12, ..=6) => self.measurement_update::<12, 6>(residual, uncertainty, results),
            (_, ..=6) => self.measurement_update::<16, 6>(residual, uncertainty, results),
            _ => self.measurement_update::<16, 8>(residual, uncertainty, results),
        }
    }
}

/// `P`, `A`, and the covariance of what `A` leaves, by columns.
struct Given<'a, T> {
    states: usize,
    outputs: usize,
    prior: &'a [T],
    jacobian: &'a [T],
    /// The whole matrix, or only its diagonal.
    rest: &'a [T],
}

/// What an update writes beside the covariance.
struct Results<'a, T> {
    shift: &'a mut [T],
    lower: &'a mut [T],
    pivots: &'a mut [T],
}

impl<'a, T: Float> Results<'a, T> {
    #[inline(always)]
    fn new<M: Size>(shift: &'a mut [T], Ldl { lower, pivots }: &'a mut Ldl<T, M>) -> Self {
        Self { shift, lower: lower.as_mut_slice(), pivots: pivots.as_mut_slice() }
    }
}

impl<'a, T: Float> Given<'a, T> {
    #[inline(always)]
    fn of<N: Size, M: Size>(
        prior: &'a Matrix<T, N, N>,
        joint: Joint<'a, T, N, M>,
        most_outputs: usize,
    ) -> Option<Self> {
        let Slope::ByState { jacobian, .. } = joint.slope else { return None };
        let rest = match (joint.noise, joint.remainder) {
            (Some(noise), None) => match noise.dense() {
                Some(covariance) => covariance.as_slice(),
                None => noise.variances().as_slice(),
            },
            (None, Some(Remainder { matrix, factored: false })) => matrix.as_slice(),
            _ => return None,
        };
        let ((outputs, states), prior) = (jacobian.shape(), prior.as_slice());
        (states <= STATES && (1..=most_outputs).contains(&outputs)).then_some(Self {
            states,
            outputs,
            prior,
            jacobian: jacobian.as_slice(),
            rest,
        })
    }

    /// As `of`, for a reading, which must have noise and no missing components.
    #[inline(always)]
    fn read<N: Size, M: Size>(
        prior: &'a Matrix<T, N, N>,
        joint: Joint<'a, T, N, M>,
        mask: Mask<'_>,
    ) -> Option<Self> {
        let given = Self::of(prior, joint, READINGS)?;
        ((0..given.outputs).all(|i| mask.requires(i)) && !joint.has_exact(mask)).then_some(given)
    }

    #[inline(never)]
    fn propagate<const N: usize>(&self, result: &mut [T]) -> Option<()> {
        self.padded::<N, N>(
            #[inline(always)]
            |isa, prior, joint| {
                let covariance = &mut covariance::propagate(isa, prior, joint);
                trim_symmetric(covariance.as_mut().ok()?, self.outputs, result);
                Some(())
            },
        )
    }

    #[inline(never)]
    fn measurement_update<const N: usize, const M: usize>(
        &self,
        residual: &[T],
        uncertainty: &mut [T],
        results: &mut Results<'_, T>,
    ) -> Option<()> {
        self.padded::<N, M>(
            #[inline(always)]
            |isa, prior, joint| {
                let mut news = SMatrix::zeros();
                pad(residual, self.outputs, &mut news);
                let step = &mut Covariance::measurement_update(
                    isa,
                    prior,
                    &(),
                    joint,
                    Mask::Required,
                    &news,
                );
                let (Change { shift, uncertainty: posterior, .. }, outcome) = step.as_mut().ok()?;
                let shift = &shift.as_ref()?.0;
                trim(shift, self.states, results.shift);
                trim_symmetric(posterior, self.states, uncertainty);
                trim(&outcome.lower, self.outputs, results.lower);
                trim(&outcome.pivots, self.outputs, results.pivots);
                Some(())
            },
        )
    }

    /// Runs `step` on `N` states and `M` outputs, with the best instructions.
    #[inline(always)]
    fn padded<const N: usize, const M: usize>(
        &self,
        step: impl FnOnce(Best, &SMatrix<T, N, N>, Joint<'_, T, Const<N>, Const<M>>) -> Option<()>,
    ) -> Option<()> {
        let (isa, outputs) = (Best::detect()?, self.outputs);
        isa.enter(
            #[inline(always)]
            || {
                let (mut prior, mut jacobian) = (SMatrix::zeros(), SMatrix::zeros());
                let mut rest = Remainder { matrix: Pooled(SMatrix::zeros()), factored: false };
                pad(self.prior, self.states, &mut prior);
                pad(self.jacobian, outputs, &mut jacobian);
                let is_diagonal = self.rest.len() == outputs;
                if !is_diagonal {
                    pad(self.rest, outputs, &mut rest.matrix.0);
                }
                for i in 0..M {
                    if i >= outputs || is_diagonal {
                        rest.matrix[(i, i)] = if i < outputs { self.rest[i] } else { T::one() };
                    }
                }
                step(isa, &prior, Joint { remainder: Some(&rest), ..Joint::linear(&jacobian) })
            },
        )
    }
}

/// Writes the columns of `data`, each of `rows` numbers, into a corner of a matrix of zeros.
#[inline(always)]
fn pad<T: Float, const R: usize, const C: usize>(
    mut data: &[T],
    rows: usize,
    matrix: &mut SMatrix<T, R, C>,
) {
    if data.len() == R * C {
        return matrix.as_mut_slice().copy_from_slice(data);
    } else if R >= 8 {
        return pad_long::<T, R>(data, rows, matrix.as_mut_slice());
    }
    for column in &mut matrix.data.0 {
        let Some((own, later)) = data.split_at_checked(rows) else { break };
        // Whole vectors that reach into the next column are quicker than single numbers.
        match data.first_chunk::<R>() {
            Some(&chunk) => *column = from_fn(|i| if i < rows { chunk[i] } else { T::zero() }),
            None => *column = from_fn(|i| own.get(i).copied().unwrap_or(T::zero())),
        }
        data = later;
    }
}

/// As `pad`, for long columns, where it is quicker to copy too much and write zeros over the
/// excess.
#[inline(always)]
fn pad_long<T: Float, const R: usize>(mut data: &[T], rows: usize, mut room: &mut [T]) {
    while let Some(chunk) = data.first_chunk::<R>()
        && room.len() >= 2 * R
    {
        room[..R].copy_from_slice(chunk);
        room[rows.min(R)..][..R].copy_from_slice(&[T::zero(); R]);
        (data, room) = (&data[rows..], &mut room[R..]);
    }
    for (column, own) in room.chunks_exact_mut(R).zip(data.chunks_exact(rows.max(1))) {
        column[..rows].copy_from_slice(own);
    }
}

/// The inverse of `pad`: copies the first `rows` rows of `matrix` to `data`, for as many columns as
/// `data` holds.
#[inline(always)]
fn trim<T: Float, const R: usize, const C: usize>(
    matrix: &SMatrix<T, R, C>,
    rows: usize,
    mut data: &mut [T],
) {
    if data.len() == R * C {
        return data.copy_from_slice(matrix.as_slice());
    }
    for column in &matrix.data.0 {
        match data.len() {
            0 => break,
            left if left >= R => data[..R].copy_from_slice(column),
            _ => data[..rows].copy_from_slice(&column[..rows]),
        }
        data = &mut data[rows..];
    }
}

/// As `trim`, for a covariance, which at run-time sizes is kept exactly symmetric.
#[inline(always)]
fn trim_symmetric<T: Float, const N: usize>(
    matrix: &mut SMatrix<T, N, N>,
    rows: usize,
    data: &mut [T],
) {
    if !kernel::is_exactly_symmetric::<Const<N>>() {
        kernel::mirror(matrix);
    }
    trim(matrix, rows, data);
}
