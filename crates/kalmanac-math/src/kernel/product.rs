//! Matrix products.

use nalgebra::{Dim, Dyn};

use super::isa::shared;
use super::{BAND, COMPACT, Isa, Kernel, Lanes, RowOp, Rows, SMALL, UNBANDED, rolled, scalar};
use crate::pool::{Scratch, stale};
use crate::{Float, Matrix, Size};

/// A product with this many entries cannot stay in registers. Unless it is kept in memory, the
/// compiler takes it apart all the same, and copies the pieces about.
const IN_MEMORY: usize = 72;

/// Nor can one with this many, if its columns take vectors of several widths. The compiler then
/// works on all its tiles at once.
const RAGGED_IN_MEMORY: usize = 27;

/// A matrix with no more entries multiplies a vector in less time than it takes to choose a kernel.
const FEW: usize = 24;

/// The right operand of a product: a `D × C` matrix, stored as it is or transposed.
#[derive(Clone, Copy, Debug)]
pub struct Right<'a, T, D, C> {
    data: &'a [T],
    transposed: bool,
    shape: (D, C),
    wanted: usize,
}

impl<T, D, C> Right<'_, T, D, C> {
    /// Asks for only the first `count` columns of the product. The others may hold anything.
    #[inline(always)]
    pub fn first(self, count: usize) -> Self {
        Self { wanted: count.min(self.wanted), ..self }
    }
}

/// `B`, as a right operand.
#[inline(always)]
pub fn plain<T: Float, D: Size, C: Size>(b: &Matrix<T, D, C>) -> Right<'_, T, D, C> {
    Right { data: b.as_slice(), transposed: false, shape: b.shape_generic(), wanted: b.ncols() }
}

/// `Bᵀ`, as a right operand.
#[inline(always)]
pub fn transposed<T: Float, D: Size, C: Size>(b: &Matrix<T, C, D>) -> Right<'_, T, D, C> {
    let (columns, depth) = b.shape_generic();
    Right { data: b.as_slice(), transposed: true, shape: (depth, columns), wanted: b.nrows() }
}

/// `A B`.
#[inline(always)]
pub fn product<K: Isa, T: Float, R: Size, D: Size, C: Size>(
    isa: K,
    a: &Matrix<T, R, D>,
    b: Right<'_, T, D, C>,
) -> Scratch<T, R, C> {
    general(isa, None, false, a, b, false)
}

/// `base + A B`.
#[inline(always)]
pub fn add_product<K: Isa, T: Float, R: Size, D: Size, C: Size>(
    isa: K,
    base: &Matrix<T, R, C>,
    a: &Matrix<T, R, D>,
    b: Right<'_, T, D, C>,
) -> Scratch<T, R, C> {
    general(isa, Some(base), false, a, b, false)
}

/// `base - A B`.
#[inline(always)]
pub fn subtract_product<K: Isa, T: Float, R: Size, D: Size, C: Size>(
    isa: K,
    base: &Matrix<T, R, C>,
    a: &Matrix<T, R, D>,
    b: Right<'_, T, D, C>,
) -> Scratch<T, R, C> {
    general(isa, Some(base), true, a, b, false)
}

/// `base + A B`, known to be symmetric.
///
/// The lower triangle is the result. The upper mirrors it, except at small inlined sizes, where
/// computing it is cheaper and it may differ by rounding.
#[inline(always)]
pub fn add_symmetric<K: Isa, T: Float, R: Size, D: Size>(
    isa: K,
    base: Option<&Matrix<T, R, R>>,
    a: &Matrix<T, R, D>,
    b: Right<'_, T, D, R>,
) -> Scratch<T, R, R> {
    general(isa, base, false, a, b, mirrors::<K, R>())
}

/// `base - A B`, known to be symmetric.
#[inline(always)]
pub fn subtract_symmetric<K: Isa, T: Float, R: Size, D: Size>(
    isa: K,
    base: &Matrix<T, R, R>,
    a: &Matrix<T, R, D>,
    b: Right<'_, T, D, R>,
) -> Scratch<T, R, R> {
    general(isa, Some(base), true, a, b, mirrors::<K, R>())
}

/// `base + A Aᵀ`.
#[inline(always)]
pub fn gram<K: Isa, T: Float, R: Size, D: Size>(
    isa: K,
    base: Option<&Matrix<T, R, R>>,
    a: &Matrix<T, R, D>,
) -> Scratch<T, R, R> {
    add_symmetric(isa, base, a, transposed(a))
}

/// `Aᵀ`.
#[inline(always)]
pub fn transpose<T: Float, R: Size, C: Size>(a: &Matrix<T, R, C>) -> Scratch<T, C, R> {
    let (rows, columns) = a.shape_generic();
    crate::pool::tabulate(columns, rows, |i, j| a[(j, i)])
}

/// Whether symmetric products of this size come out exactly symmetric.
const fn mirrors<K: Isa, N: Size>() -> bool {
    !K::INLINE || is_exactly_symmetric::<N>()
}

/// Whether they always do, on every path.
pub const fn is_exactly_symmetric<N: Size>() -> bool {
    COMPACT || !matches!(N::FIXED, Some(0..=12))
}

/// An exactly symmetric copy of a symmetric product.
#[inline(always)]
pub fn symmetrized<T: Float, N: Size>(matrix: &Matrix<T, N, N>) -> Scratch<T, N, N> {
    let mut result = crate::pool::copy(matrix);
    if !is_exactly_symmetric::<N>() {
        mirror(&mut result);
    }
    result
}

/// An exactly symmetric copy, if each entry is within `share` of the lesser of its two variances
/// of its mirror image.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn symmetric_to<T: Float, N: Size>(
    matrix: &Matrix<T, N, N>,
    share: T,
) -> Option<Scratch<T, N, N>> {
    let mut result = crate::pool::copy(matrix);
    mirror(&mut result);
    if COMPACT {
        return is_symmetric_to(matrix, share).then_some(result);
    }
    let (n, mut exact) = (matrix.nrows(), true);
    for (at, (mirrored, given)) in result.as_slice().iter().zip(matrix.as_slice()).enumerate() {
        // In a larger matrix, whole vectors are quicker than one triangle.
        if n > 4 || at % n < at / n {
            exact &= mirrored == given;
        }
    }
    (exact || is_symmetric_to(matrix, share)).then_some(result)
}

/// Whether each entry is that close to its mirror image.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn is_symmetric_to<T: Float, N: Size>(matrix: &Matrix<T, N, N>, share: T) -> bool {
    let is_close = |i: usize, j: usize| {
        (matrix[(i, j)] - matrix[(j, i)]).abs() <= matrix[(i, i)].min(matrix[(j, j)]) * share
    };
    rolled(0..matrix.nrows()).all(|j| rolled(0..j).all(|i| is_close(i, j)))
}

/// Copies the lower triangle onto the upper.
#[inline(always)]
pub fn mirror<T: Float, N: Size>(matrix: &mut Matrix<T, N, N>) {
    let n = matrix.nrows();
    mirror_slice(matrix.as_mut_slice(), n);
}

#[inline(always)]
fn mirror_slice<T: Copy>(data: &mut [T], n: usize) {
    if COMPACT && n > SMALL {
        return scalar::mirror(data, Dyn(n));
    }
    if n <= UNBANDED {
        // Band by band, each loop is short enough to unroll. One loop over the triangle is not.
        macro_rules! bands {
            ($($band:literal)*) => {$(
                for i in 0..n.min($band + 4) {
                    for j in $band..n.min($band + 4) {
                        if i < j {
                            data[i + j * n] = data[j + i * n];
                        }
                    }
                }
            )*};
        }
        bands!(0 4 8 12 16 20);
        return;
    }
    mirror_large(data, n);
}

/// By square tiles, so that each line of the cache is read once and written once.
#[inline(never)]
fn mirror_large<T: Copy>(data: &mut [T], n: usize) {
    let whole = n - n % BAND;
    for left in (0..whole).step_by(BAND) {
        for top in (left + BAND..whole).step_by(BAND) {
            let mut tile = [[data[0]; BAND]; BAND];
            for (j, column) in tile.iter_mut().enumerate() {
                column.copy_from_slice(&data[top + (left + j) * n..][..BAND]);
            }
            for i in 0..BAND {
                let row = tile.each_ref().map(|column| column[i]);
                data[left + (top + i) * n..][..BAND].copy_from_slice(&row);
            }
        }
    }
    // The tiles on the diagonal, and the columns past the last whole one.
    for j in 0..n {
        for i in if j < whole { j - j % BAND } else { 0 }..j {
            data[i + j * n] = data[j + i * n];
        }
    }
}

#[inline(always)]
fn general<K: Isa, T: Float, R: Size, D: Size, C: Size>(
    isa: K,
    base: Option<&Matrix<T, R, C>>,
    subtract: bool,
    a: &Matrix<T, R, D>,
    b: Right<'_, T, D, C>,
    symmetric: bool,
) -> Scratch<T, R, C> {
    let (rows, (depth, columns)) = (a.shape_generic().0, b.shape);
    let mut result = stale(rows, columns);
    let is_ragged = !rows.value().is_multiple_of(4) && rows.value() >= depth.value();
    let least = if is_ragged { RAGGED_IN_MEMORY } else { IN_MEMORY };
    // The loop that mirrors a symmetric one keeps it there already.
    if K::INLINE && !COMPACT && !symmetric && rows.value() * columns.value() >= least {
        core::hint::black_box(&mut result);
    }
    let operands = Operands {
        out: result.as_mut_slice(),
        base: base.map(|base| base.as_slice()),
        a: a.as_slice(),
        b: b.data,
        b_transposed: b.transposed,
        wanted: b.wanted,
        subtract,
        symmetric,
    };
    let sizes = [rows.value(), depth.value(), columns.value()];
    if COMPACT && K::INLINE && !sizes.contains(&0) && sizes.iter().any(|&size| size > SMALL) {
        scalar::by_squares(operands, rows, depth, columns);
    } else if K::INLINE {
        Product { operands, rows, depth, columns }.run(isa);
    } else if COMPACT {
        scalar::by_columns(operands, rows.value(), depth.value(), columns.value());
    } else if C::FIXED == Some(1) && !subtract && a.len() <= FEW {
        by_vector(operands.out, operands.base, operands.a, operands.b);
    } else {
        any_size(operands, rows.value(), depth.value(), columns.value());
    }
    result
}

/// `out = base + A b`, one number at a time.
#[inline(never)]
fn by_vector<T: Float>(out: &mut [T], base: Option<&[T]>, a: &[T], b: &[T]) {
    let rows = out.len();
    for (i, out) in out.iter_mut().enumerate() {
        let start = base.map_or(-T::zero(), |base| base[i]);
        *out = b.iter().enumerate().fold(start, |sum, (k, &b)| sum + a[i + k * rows] * b);
    }
}

#[inline(never)]
fn any_size<T: Float>(
    #[allow(unused_mut)] mut operands: Operands<'_, T>,
    rows: usize,
    depth: usize,
    columns: usize,
) {
    #[cfg(feature = "faer")]
    if super::large::product(&mut operands, rows, depth, columns).is_some() {
        if operands.symmetric {
            mirror_slice(operands.out, rows);
        }
        return;
    }
    shared(Product { operands, rows: Dyn(rows), depth: Dyn(depth), columns: Dyn(columns) });
}

/// `out = base ± A B`, column-major.
pub(super) struct Operands<'a, T> {
    pub out: &'a mut [T],
    pub base: Option<&'a [T]>,
    pub a: &'a [T],
    pub b: &'a [T],
    pub b_transposed: bool,
    /// How many columns are needed.
    pub wanted: usize,
    pub subtract: bool,
    pub symmetric: bool,
}

struct Product<'a, T, R, D, C> {
    operands: Operands<'a, T>,
    rows: R,
    depth: D,
    columns: C,
}

impl<T: Float, R: Dim, D: Dim, C: Dim> Kernel for Product<'_, T, R, D, C> {
    type Output = ();

    #[inline(always)]
    fn run<K: Isa>(mut self, isa: K) {
        T::cover(isa, Rows { first: 0, len: self.rows }, &mut self);
        let (n, out) = (self.rows.value(), self.operands.out);
        if self.operands.symmetric && !COMPACT && R::try_to_usize().is_some() {
            // Unrolled, the copies would take the whole product apart into single numbers.
            for j in 0..n {
                for i in 0..n {
                    if i < j {
                        out[i + j * n] = out[j + i * n];
                    }
                }
            }
        } else if self.operands.symmetric {
            mirror_slice(out, n);
        }
    }
}

impl<T: Float, R: Dim, D: Dim, C: Dim> RowOp<T> for Product<'_, T, R, D, C> {
    const IDEMPOTENT: bool = true;

    #[inline(always)]
    fn is_long(&self) -> bool {
        self.depth.value() > 8
    }

    #[inline(always)]
    fn run<V: Lanes<T>>(&mut self, token: V::Token, row: usize) {
        let end = if self.operands.symmetric { row + V::LEN } else { self.columns.value() };
        let (end, mut column) = (end.min(self.operands.wanted), 0);
        while column + 4 <= end {
            self.tile::<V, 4>(token, row, column);
            column += 4;
        }
        if column + 2 <= end {
            self.tile::<V, 2>(token, row, column);
            column += 2;
        }
        if column < end {
            self.tile::<V, 1>(token, row, column);
        }
    }
}

impl<T: Float, R: Dim, D: Dim, C: Dim> Product<'_, T, R, D, C> {
    /// One vector of rows by `WIDTH` columns, summed in registers.
    #[inline(always)]
    fn tile<V: Lanes<T>, const WIDTH: usize>(
        &mut self,
        token: V::Token,
        row: usize,
        column: usize,
    ) {
        let (rows, depth, columns) = (self.rows.value(), self.depth.value(), self.columns.value());
        let Operands { out, base, a, b, b_transposed, subtract, .. } = &mut self.operands;
        let (down, across) = if *b_transposed { (columns, 1) } else { (1, depth) };

        // Adding to minus zero changes no number, so the compiler drops the first addition.
        let mut sums = [V::splat(token, -T::zero()); WIDTH];
        if let Some(base) = base {
            for j in 0..WIDTH {
                sums[j] = V::load(token, base, row + (column + j) * rows);
            }
        }
        for k in 0..depth {
            let left = V::load(token, a, row + k * rows);
            let left = if *subtract { left.negated() } else { left };
            for j in 0..WIDTH {
                sums[j] = sums[j]
                    .plus_product(left, V::splat(token, b[k * down + (column + j) * across]));
            }
        }
        for j in 0..WIDTH {
            sums[j].store(out, row + (column + j) * rows);
        }
    }
}
