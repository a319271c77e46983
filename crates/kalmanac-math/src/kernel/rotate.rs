//! The kernel of the square-root update: Givens rotations that keep the factor triangular.
//!
//! A row of the whitened Jacobian `Z = H L`, here called the slope, is cleared from its last column
//! to its first. Each column of the factor is then combined only with later ones, which are
//! shorter, so no second triangularisation is needed. The lengths are running sums of squares, so
//! their square roots can be computed in parallel.

use nalgebra::{Dyn, U1};

use super::{BAND, Isa, Kernel, Lanes, RowOp, Rows, SMALL, UNBANDED, copied, launch, rolled_if};
use crate::pool::{Scratch, zeros};
use crate::{Float, Matrix, Size};

/// The blocks of `[noise slope; gain factor]`.
#[derive(Debug)]
pub struct PreArray<T: Float, N: Size, M: Size> {
    /// `√R`, which becomes `√S`.
    pub noise: Scratch<T, M, M>,
    /// `Z`, which is cleared.
    pub slope: Scratch<T, M, N>,
    /// Zero, which becomes `K √S`.
    pub gain: Scratch<T, N, M>,
    /// `L`, which becomes `L⁺`.
    pub factor: Scratch<T, N, N>,
}

impl<T: Float, N: Size, M: Size> PreArray<T, N, M> {
    /// The array before any rotation.
    #[inline(always)]
    pub fn new<K: Isa>(
        isa: K,
        noise: Scratch<T, M, M>,
        slope: Scratch<T, M, N>,
        factor: &Matrix<T, N, N>,
    ) -> Self {
        let (m, n) = slope.shape_generic();
        Self { noise, slope, gain: zeros(n, m), factor: copied(isa, factor) }
    }
}

/// The rotations that move one row of the slope into the diagonal of the noise.
#[derive(Debug)]
pub struct Rotation<T: Float, N: Size> {
    row: usize,
    length: T,
    cosines: Scratch<T, N>,
    sines: Scratch<T, N>,
}

impl<T: Float, N: Size> Rotation<T, N> {
    /// Computes the rotations that clear `row` of the slope.
    #[inline(always)]
    pub fn clearing<M: Size>(array: &PreArray<T, N, M>, row: usize) -> Self {
        let n = array.factor.shape_generic().0;
        let (mut cosines, mut sines) = (zeros(n, U1), zeros(n, U1));
        let mut length = array.noise[(row, row)];
        let mut squares = length * length;
        for j in rolled_if(n.value() > SMALL, 0..n.value()).map(|k| n.value() - 1 - k) {
            let entry = array.slope[(row, j)];
            // A sum of squares that underflows would make the rotation inexact, so it counts as
            // zero. It stays out of the running sum too, or the next rotation would shrink its
            // columns.
            if squares + entry * entry < T::of(T::MIN_POSITIVE) {
                cosines[j] = T::one();
            } else {
                squares += entry * entry;
                let longer = squares.sqrt();
                let inverse = longer.recip();
                // The derivative of the inverse can overflow where that of a quotient does not.
                let share = |part: T| if T::NATIVE { part * inverse } else { part / longer };
                (cosines[j], sines[j], length) = (share(length), share(entry), longer);
            }
        }
        Self { row, length, cosines, sines }
    }

    /// The standard deviation of this row's reading, given those before it.
    #[inline(always)]
    pub fn length(&self) -> T {
        self.length
    }

    /// Rotates the whole array.
    #[inline(always)]
    pub fn apply<K: Isa, M: Size>(&self, isa: K, array: &mut PreArray<T, N, M>) {
        let ((m, n), i) = (array.slope.shape(), self.row);
        let (cosines, sines) = (self.cosines.as_slice(), self.sines.as_slice());
        let (noise, gain) = (
            &mut array.noise.as_mut_slice()[i * m..][..m],
            &mut array.gain.as_mut_slice()[i * n..][..n],
        );
        launch(
            isa,
            Sweep {
                column: &mut *noise,
                block: array.slope.as_mut_slice(),
                cosines,
                sines,
                first: i + 1,
                triangular: false,
            },
        );
        launch(
            isa,
            Sweep {
                column: gain,
                block: array.factor.as_mut_slice(),
                cosines,
                sines,
                first: 0,
                triangular: true,
            },
        );
        for (row, entry) in noise.iter_mut().enumerate() {
            if row <= i {
                *entry = if row == i { self.length } else { T::zero() };
            }
        }
    }
}

/// Rotates `column` against each column of `block`, last to first, from row `first` down.
struct Sweep<'a, T> {
    column: &'a mut [T],
    block: &'a mut [T],
    cosines: &'a [T],
    sines: &'a [T],
    first: usize,
    triangular: bool,
}

impl<T: Float> Kernel for Sweep<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<K: Isa>(mut self, isa: K) {
        let (len, count) = (Dyn(self.column.len()), self.cosines.len());
        if count <= UNBANDED {
            return T::cover(
                isa,
                Rows { first: self.first, len },
                &mut Band { sweep: &mut self, from: 0, to: count },
            );
        }
        for from in (0..count).step_by(BAND).rev() {
            let first = if self.triangular { from } else { self.first };
            T::cover(
                isa,
                Rows { first, len },
                &mut Band { sweep: &mut self, from, to: count.min(from + BAND) },
            );
        }
    }
}

/// The columns `from..to` of a sweep.
struct Band<'a, 'b, T> {
    sweep: &'a mut Sweep<'b, T>,
    from: usize,
    to: usize,
}

impl<T: Float> RowOp<T> for Band<'_, '_, T> {
    #[inline(always)]
    fn run<V: Lanes<T>>(&mut self, token: V::Token, row: usize) {
        let Sweep { column, block, cosines, sines, triangular, .. } = self.sweep;
        let to = if *triangular { self.to.min(row + V::LEN) } else { self.to };
        let mut a = V::load(token, column, row);
        for j in (self.from..to).rev() {
            let at = row + j * column.len();
            let (b, c, s) =
                (V::load(token, block, at), V::splat(token, cosines[j]), V::splat(token, sines[j]));
            c.times(b).plus_product(s.negated(), a).store(block, at);
            a = s.times(b).plus_product(c, a);
        }
        a.store(column, row);
    }
}
