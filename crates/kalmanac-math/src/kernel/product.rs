//! Matrix products.

use nalgebra::{Dim, Dyn};

use super::isa::shared;
use super::symmetry::mirror_slice;
use super::{
    COMPACT, Isa, Kernel, Lanes, RowOp, Rows, SMALL, Unrolled, called, is_exactly_symmetric,
    scalar, vector,
};
use crate::pool::{Scratch, stale};
use crate::{Float, Matrix, Size, Vector};

/// A product with this many entries cannot stay in registers, so it is forced into memory.
/// Otherwise the compiler may still split it into scalars, and copy the pieces about.
const IN_MEMORY: usize = 72;

/// The same limit for a product whose columns need vectors of several widths. It is lower because
/// the compiler then works on all the tiles at once.
const RAGGED_IN_MEMORY: usize = 27;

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

/// Writes `A B` to `result`. That avoids the copy which returning a large product costs.
#[inline(always)]
pub fn product_into<K: Isa, T: Float, R: Size, D: Size, C: Size>(
    isa: K,
    result: &mut Matrix<T, R, C>,
    a: &Matrix<T, R, D>,
    b: Right<'_, T, D, C>,
) {
    general_into(isa, result, None, false, a, b, false);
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

/// `b + A x`. At fixed sizes on a microcontroller, every step shares one unrolled copy of it.
#[inline(always)]
pub fn affine<K: Isa, T: Float, R: Size, D: Size>(
    isa: K,
    offset: &Vector<T, R>,
    matrix: &Matrix<T, R, D>,
    x: &Vector<T, D>,
) -> Scratch<T, R> {
    if const { COMPACT && R::FIXED.is_some() && D::FIXED.is_some() && !K::INLINE } {
        return called(|| add_product(Unrolled, offset, matrix, plain(x)));
    }
    add_product(isa, offset, matrix, plain(x))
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
/// The lower triangle is the result, and the upper mirrors it. Up to 12 rows, an inlined step on a
/// target with an operating system computes both triangles instead, since that is cheaper than
/// mirroring. They may then differ by rounding, and the lower one is the covariance.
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

/// Whether symmetric products of this size come out exactly symmetric.
const fn mirrors<K: Isa, N: Size>() -> bool {
    !K::INLINE || is_exactly_symmetric::<N>()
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
    let mut result = stale(a.shape_generic().0, b.shape.1);
    general_into(isa, &mut result, base, subtract, a, b, symmetric);
    result
}

#[inline(always)]
fn general_into<K: Isa, T: Float, R: Size, D: Size, C: Size>(
    isa: K,
    result: &mut Matrix<T, R, C>,
    base: Option<&Matrix<T, R, C>>,
    subtract: bool,
    a: &Matrix<T, R, D>,
    b: Right<'_, T, D, C>,
    symmetric: bool,
) {
    let (rows, (depth, columns)) = (a.shape_generic().0, b.shape);
    let is_ragged = !rows.value().is_multiple_of(4) && rows.value() >= depth.value();
    let least = if is_ragged { RAGGED_IN_MEMORY } else { IN_MEMORY };
    // The loop that mirrors a symmetric product keeps it in memory already.
    if K::INLINE && !COMPACT && !symmetric && rows.value() * columns.value() >= least {
        core::hint::black_box(&mut *result);
    }
    let operands = Operands::new(result, base, subtract, a, b, symmetric);
    let sizes = [rows.value(), depth.value(), columns.value()];
    if COMPACT && K::INLINE && !sizes.contains(&0) && sizes.iter().any(|&size| size > SMALL) {
        scalar::by_squares(operands, rows, depth, columns);
    } else if K::INLINE {
        Product::<_, _, _, _> { operands, rows, depth, columns }.run(isa);
    } else if COMPACT {
        scalar::by_columns(operands, rows.value(), depth.value(), columns.value());
    } else if C::FIXED == Some(1) && !subtract && vector::takes::<T>(a.len()) {
        vector::product(operands.out, operands.base, operands.a, operands.b);
    } else {
        any_size(operands, rows.value(), depth.value(), columns.value());
    }
}

#[inline(never)]
pub(super) fn any_size<T: Float>(
    #[allow(unused_mut)] mut operands: Operands<'_, T>,
    rows: usize,
    depth: usize,
    columns: usize,
) {
    #[cfg(feature = "num-dual")]
    if const { T::PLANES > 0 }
        && super::planes::product(&mut operands, rows, depth, columns).is_some()
    {
        return;
    }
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

impl<'a, T: Float> Operands<'a, T> {
    #[inline(always)]
    pub fn new<R: Size, D: Size, C: Size>(
        result: &'a mut Matrix<T, R, C>,
        base: Option<&'a Matrix<T, R, C>>,
        subtract: bool,
        a: &'a Matrix<T, R, D>,
        b: Right<'a, T, D, C>,
        symmetric: bool,
    ) -> Self {
        Self {
            out: result.as_mut_slice(),
            base: base.map(|base| base.as_slice()),
            a: a.as_slice(),
            b: b.data,
            b_transposed: b.transposed,
            wanted: b.wanted,
            subtract,
            symmetric,
        }
    }
}

/// If `BLOCK` is not zero, `B` is zero above the diagonal blocks of that size.
pub(super) struct Product<'a, T, R, D, C, const BLOCK: usize = 0> {
    pub operands: Operands<'a, T>,
    pub rows: R,
    pub depth: D,
    pub columns: C,
}

impl<T: Float, R: Dim, D: Dim, C: Dim> Kernel for Product<'_, T, R, D, C> {
    type Output = ();

    #[inline(always)]
    fn run<K: Isa>(mut self, isa: K) {
        T::cover(isa, Rows { first: 0, len: self.rows }, &mut self);
        let (n, out) = (self.rows.value(), self.operands.out);
        if self.operands.symmetric && !COMPACT && R::try_to_usize().is_some() {
            // Keep this as a loop. Unrolled, the copies would split the whole product into scalars.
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

impl<T: Float, R: Dim, D: Dim, C: Dim, const BLOCK: usize> RowOp<T>
    for Product<'_, T, R, D, C, BLOCK>
{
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

impl<T: Float, R: Dim, D: Dim, C: Dim, const BLOCK: usize> Product<'_, T, R, D, C, BLOCK> {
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
        let first = if const { BLOCK == 0 } { 0 } else { column - column % BLOCK };
        for k in first..depth {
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
