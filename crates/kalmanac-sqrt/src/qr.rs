//! The kernel of the prediction at large sizes: faer's blocked QR.

use std::mem::MaybeUninit;

use faer::dyn_stack::MemStack;
use faer::linalg::householder::apply_block_householder_transpose_on_the_left_in_place_with_conj as reflect;
use faer::linalg::qr::no_pivoting::factor::{qr_in_place, qr_in_place_scratch};
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::traits::RealField;
use faer::{Conj, MatMut, MatRef, Par};
use kalmanac_core::kernel::Native;
use kalmanac_core::nalgebra::Dyn;
use kalmanac_core::{Float, Matrix, Size, pool};

/// Below this many rows and columns, the unblocked kernel is faster.
const CROSSOVER: usize = 80;

/// Replaces `L` by the root of `L Lᵀ + B Bᵀ`, the transposed `R` of `[L B]ᵀ`, if it is large enough.
pub fn fold<T: Float, M: Size, C: Size>(
    factor: &mut Matrix<T, M, M>,
    block: &Matrix<T, M, C>,
) -> Option<()> {
    let (m, width) = block.shape();
    if m.min(width) < CROSSOVER {
        return None;
    }
    match (T::native_mut(factor.as_mut_slice())?, T::native(block.as_slice())?) {
        (Native::F32(factor), Native::F32(block)) => by_panels(factor, block, m, width),
        (Native::F64(factor), Native::F64(block)) => by_panels(factor, block, m, width),
        _ => None,
    }
}

/// A few columns of `[L B]ᵀ` at a time. Each panel meets only its own rows of `Lᵀ`, since the later
/// ones are zero there, and so those rows alone are stacked on `Bᵀ`.
fn by_panels<E: Float + RealField>(
    factor: &mut [E],
    block: &[E],
    m: usize,
    width: usize,
) -> Option<()> {
    let mut factor = MatMut::from_column_major_slice_mut(factor, m, m);
    let block = MatRef::from_column_major_slice(block, m, width);
    // faer takes a column with NaN for a dependent one, so those go where the NaN will show.
    if !(block.squared_norm_l2() + factor.squared_norm_l2()).is_finite() {
        return None;
    }
    let panel = if m < 256 { 16 } else { 32 };
    let (mut stacked, mut reflectors) = (
        pool::stale::<E, _, _>(Dyn(panel + width), Dyn(m)),
        pool::zeros::<E, _, _>(Dyn(panel), Dyn(panel)),
    );
    let mut stacked = MatMut::from_column_major_slice_mut(stacked.as_mut_slice(), panel + width, m);
    stacked.rb_mut().subrows_mut(panel, width).copy_from(block.transpose());

    let bytes = qr_in_place_scratch::<E>(panel + width, m, panel, Par::Seq, Default::default())
        .unaligned_bytes_required();
    let mut scratch = pool::take::<MaybeUninit<u8>>(bytes);
    scratch.resize(bytes, MaybeUninit::uninit());
    for first in (0..m).step_by(panel) {
        let (size, stack) = (panel.min(m - first), MemStack::new(&mut scratch));
        let (mut rest, mut own) = (
            stacked.rb_mut().get_mut(panel - size.., first..),
            factor.rb_mut().get_mut(first.., first..first + size),
        );
        rest.rb_mut().get_mut(..size, ..).copy_from(own.rb().transpose());
        let (mut left, right) = rest.rb_mut().split_at_col_mut(size);
        let mut reflectors = MatMut::from_column_major_slice_mut(
            &mut reflectors.as_mut_slice()[..size * size],
            size,
            size,
        );
        qr_in_place(left.rb_mut(), reflectors.rb_mut(), Par::Seq, stack, Default::default());
        reflect(left.rb(), reflectors.rb(), Conj::No, right, Par::Seq, stack);
        for j in 0..size {
            let sign = E::of(if rest[(j, j)] < E::of(0.0) { -1.0 } else { 1.0 });
            (j..m - first).for_each(|i| own[(i, j)] = sign * rest[(j, i)]);
        }
    }
    pool::give(scratch);
    Some(())
}
