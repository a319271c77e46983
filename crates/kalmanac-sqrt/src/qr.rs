//! The kernel of the square-root prediction at large sizes: a blocked QR, on faer's products.
//!
//! faer's own QR is not suitable. It skips a column whose remainder is small compared with its
//! norm, and that remainder is the small variance that the square-root form exists to preserve.

use faer::linalg::matmul::matmul;
use faer::linalg::triangular_solve::solve_lower_triangular_in_place;
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::traits::RealField;
use faer::{Accum, MatMut, MatRef, Par};
use kalmanac_core::nalgebra::{ComplexField, Dyn};
use kalmanac_math::kernel::Native;
use kalmanac_math::{Float, Matrix, Size, pool};

/// If the block has fewer rows or fewer columns than this, the unblocked kernel is faster.
const CROSSOVER: usize = 80;

/// Replaces `L` by the square root of `L Lᵀ + B Bᵀ`, which is the transposed `R` of the QR of
/// `[L B]ᵀ`.
///
/// Returns `None` and leaves `L` unchanged if `B` is too small, the scalar is a dual number, or the
/// sum of the squared entries is not finite.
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

/// Factors one panel of rows at a time, as LAPACK's `tpqrt` does. A panel's Householder reflections
/// make up `I - U T⁻¹ Uᵀ` with `U = [I; V]`, and take the rows `[L₂ B₂]` below it to
///
/// ```text
/// W = (L₂ + B₂ V) T⁻¹        L₂ ← W - L₂        B₂ ← B₂ - W Vᵀ
/// ```
///
/// where the sign of `L₂` is flipped to keep the diagonal positive.
#[inline(never)]
fn by_panels<E: Float + RealField>(
    factor: &mut [E],
    block: &[E],
    m: usize,
    width: usize,
) -> Option<()> {
    let mut factor = MatMut::from_column_major_slice_mut(factor, m, m);
    let block = MatRef::from_column_major_slice(block, m, width);
    // Leave a NaN or an overflow to the unblocked kernel, which puts it in the row that caused it.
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

/// Eliminates the panel's rows of `B`, which are the columns of `v`, into the panel's diagonal
/// block of `L`. It leaves `V` in `v`, and `T` in the upper triangle of `t`. `T` is the upper
/// triangle of `Uᵀ U` with the diagonal halved.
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
        // A sum of squares that underflows would make the reflection inexact, so it counts as zero.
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
