//! The kernel of the prediction at large sizes: faer's blocked QR.

use std::mem::MaybeUninit;

use faer::dyn_stack::MemStack;
use faer::linalg::qr::no_pivoting::factor::{
    qr_in_place, qr_in_place_scratch, recommended_block_size,
};
use faer::traits::RealField;
use faer::{MatMut, Par};
use kalmanac_core::kernel::Native;
use kalmanac_core::nalgebra::Dyn;
use kalmanac_core::{Float, Matrix, Size, check, pool};

/// Below this many rows and columns, the unblocked kernel that skips the zeros of `L` is faster.
const CROSSOVER: usize = 96;

/// Replaces `L` by the root of `L Lᵀ + B Bᵀ`, the transposed `R` of `[B L]ᵀ`, if it is large enough.
pub fn fold<T: Float, M: Size, C: Size>(
    factor: &mut Matrix<T, M, M>,
    block: &Matrix<T, M, C>,
) -> Option<()> {
    let (m, width) = block.shape();
    // faer takes a column with NaN for a dependent one, so those go where the NaN will show.
    if m.min(width) < CROSSOVER
        || !T::NATIVE
        || !block.iter().all(|&x| (x * x).is_finite())
        || !check::all_finite(factor.as_slice())
    {
        return None;
    }
    let mut tall = pool::tabulate(Dyn(width + m), Dyn(m), |i, j| {
        if i < width { block[(j, i)] } else { factor[(j, i - width)] }
    });
    match T::native_mut(tall.as_mut_slice())? {
        Native::F32(data) => triangularize(data, width + m, m),
        Native::F64(data) => triangularize(data, width + m, m),
    }
    for j in 0..m {
        let sign = if tall[(j, j)] < T::zero() { -T::one() } else { T::one() };
        (j..m).for_each(|i| factor[(i, j)] = sign * tall[(j, i)]);
    }
    Some(())
}

fn triangularize<E: Float + RealField>(data: &mut [E], rows: usize, columns: usize) {
    let block = recommended_block_size::<E>(rows, columns);
    let mut reflectors = pool::zeros::<E, _, _>(Dyn(block), Dyn(columns));
    let bytes = qr_in_place_scratch::<E>(rows, columns, block, Par::Seq, Default::default())
        .unaligned_bytes_required();
    let mut scratch = pool::take::<MaybeUninit<u8>>(bytes);
    scratch.resize(bytes, MaybeUninit::uninit());
    qr_in_place(
        MatMut::from_column_major_slice_mut(data, rows, columns),
        MatMut::from_column_major_slice_mut(reflectors.as_mut_slice(), block, columns),
        Par::Seq,
        MemStack::new(&mut scratch),
        Default::default(),
    );
    pool::give(scratch);
}
