//! The kernel of the square-root prediction at large sizes: a blocked QR, on faer's products.
//!
//! faer's own QR will not do. It skips a column whose remainder is small beside its norm, and that
//! remainder is the very variance that a square root exists to keep.

use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::solve_lower_triangular_in_place;
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::traits::RealField;
use faer::{Accum, MatMut, MatRef, Par};
use kalmanac_core::nalgebra::{ComplexField, Dyn};
use kalmanac_math::kernel::Native;
use kalmanac_math::{Float, Matrix, Size, pool};

/// Below this many rows and columns, the unblocked kernel is faster.
const CROSSOVER: usize = 80;

/// Replaces `L` by the root of `L Lᵀ + B Bᵀ`, the transposed `R` of `[L B]ᵀ`, if it is large
/// enough.
pub fn qr_update_large<T: Float, M: Size, C: Size>(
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

/// A panel of rows at a time, as in LAPACK's `tpqrt`. Its reflections make up `I - U T⁻¹ Uᵀ` with
/// `U = [I; V]`, and take the rows `[L₂ B₂]` below it to
///
/// ```text
/// W = (L₂ + B₂ V) T⁻¹        L₂ ← W - L₂        B₂ ← B₂ - W Vᵀ
/// ```
///
/// where the sign of `L₂` is turned to keep the diagonal positive.
#[inline(never)]
fn by_panels<E: Float + RealField>(
    factor: &mut [E],
    block: &[E],
    m: usize,
    width: usize,
) -> Option<()> {
    let mut factor = MatMut::from_column_major_slice_mut(factor, m, m);
    let block = MatRef::from_column_major_slice(block, m, width);
    // The unblocked kernel puts a NaN or an overflow in the row that caused it.
    if !(block.squared_norm_l2() + factor.squared_norm_l2()).is_finite() {
        return None;
    }
    let (panel, one) = (if m < 256 { 16 } else { 32 }, E::of(1.0));
    let mut storage = [(m, width), (width, panel), (panel, panel), (m, panel)]
        .map(|(rows, columns)| pool::stale::<E, _, _>(Dyn(rows), Dyn(columns)));
    let [mut b, mut v, mut t, mut w] = storage.each_mut().map(|matrix| {
        let (rows, columns) = matrix.shape();
        MatMut::from_column_major_slice_mut(matrix.as_mut_slice(), rows, columns)
    });
    b.copy_from(block);

    for first in (0..m).step_by(panel) {
        let size = panel.min(m - first);
        let (own, mut l2) =
            factor.rb_mut().get_mut(first.., first..first + size).split_at_row_mut(size);
        let (b1, mut b2) = b.rb_mut().get_mut(first.., ..).split_at_row_mut(size);
        let (mut v, mut t) = (v.rb_mut().get_mut(.., ..size), t.rb_mut().get_mut(..size, ..size));
        v.copy_from(b1.rb().transpose());
        reflect_panel(own, v.rb_mut(), t.rb_mut());

        let mut w = w.rb_mut().get_mut(first + size.., ..size);
        w.copy_from(l2.rb());
        matmul(w.rb_mut(), Accum::Add, b2.rb(), v.rb(), one, Par::Seq);
        solve_lower_triangular_in_place(t.rb().transpose(), w.rb_mut().transpose_mut(), Par::Seq);
        faer::zip!(l2.rb_mut(), w.rb()).for_each(|faer::unzip!(l, w)| *l = *w - *l);
        matmul(b2.rb_mut(), Accum::Add, w.rb(), v.rb().transpose(), -one, Par::Seq);
    }
    Some(())
}

/// Folds the panel's rows of `B`, which are the columns of `v`, into its corner of `L`. It leaves
/// `V` in `v`, and `T` in the upper triangle of `t`: that of `Uᵀ U`, with the diagonal halved.
fn reflect_panel<E: Float + RealField>(
    mut corner: MatMut<'_, E>,
    mut v: MatMut<'_, E>,
    mut t: MatMut<'_, E>,
) {
    let (size, zero, one) = (corner.nrows(), E::of(0.0), E::of(1.0));
    for j in 0..size {
        let mut dots = t.rb_mut().col_mut(j);
        matmul(dots.rb_mut(), Accum::Replace, v.rb().transpose(), v.rb().col(j), one, Par::Seq);
        let (pivot, squares) = (corner[(j, j)], dots[j]);
        // Squares that underflow would make the reflection inexact, and are no variance.
        let (length, scale, tau) = if squares < E::of(E::MIN_POSITIVE) {
            (pivot, zero, E::of(0.5))
        } else {
            let length = ComplexField::sqrt(squares + pivot * pivot);
            (length, one / (pivot + length), length / (pivot + length))
        };
        let (done, later) = v.rb_mut().split_at_col_mut(j + 1);
        let mut reflector = done.col_mut(j);
        faer::zip!(reflector.rb_mut()).for_each(|faer::unzip!(entry)| *entry *= scale);
        (0..size).for_each(|i| dots[i] *= scale);
        (corner[(j, j)], dots[j]) = (length, tau);
        for i in j + 1..size {
            dots[i] = (corner[(i, j)] + dots[i]) / tau;
            corner[(i, j)] = dots[i] - corner[(i, j)];
        }
        matmul(
            later,
            Accum::Add,
            reflector.rb(),
            dots.rb().get(j + 1..).transpose(),
            -one,
            Par::Seq,
        );
    }
}
