//! Linear equations in unknowns that have no prior, called *evidence*: a least-squares problem that
//! is kept triangular.
//!
//! This is the square-root information array of Bierman, *Factorization Methods for Discrete
//! Sequential Estimation*. Equations are added by Givens rotations, so nearly dependent ones lose
//! no accuracy. `split.rs` decides whether they determine the unknowns yet.

mod image;
mod split;
#[cfg(test)]
mod tests;

use nalgebra::U1;

use crate::kernel::{self, rolled};
use crate::pool::{self, Scratch};
use crate::{Float, Size, apart};
pub use image::Image;
pub use split::PivotedQr;

/// The equations `Cᵀ δ = b + e` in the unknowns `δ`, where `e` is standard normal.
#[derive(Clone, Debug, PartialEq)]
pub struct InformationArray<T: Float, N: Size> {
    /// `C`, lower-triangular: column `j` is equation `j`. `C Cᵀ` is the information matrix.
    pub root: Scratch<T, N, N>,
    /// `b`.
    pub values: Scratch<T, N>,
}

/// What remains of an equation after it has been rotated into the array.
#[derive(Clone, Copy, Debug)]
pub struct Leftover<T> {
    /// Its normalised residual: by how many standard deviations it contradicts the others.
    pub misfit: T,
    /// The standard deviation of its own noise, as a fraction of that of its innovation.
    pub noise_share: T,
}

impl<T: Float, N: Size> InformationArray<T, N> {
    /// No equations.
    pub fn none(size: N) -> Self {
        Self::centred(pool::zeros(size, size))
    }

    /// Equations whose solution is zero.
    pub fn centred(root: Scratch<T, N, N>) -> Self {
        Self { values: pool::zeros(root.shape_generic().0, U1), root }
    }

    /// The number of unknowns.
    pub fn size(&self) -> N {
        self.values.shape_generic().0
    }

    /// Adds the equation `Σ coefficient(k) δₖ = value + e`.
    pub fn add(&mut self, coefficient: impl Fn(usize) -> T, mut value: T) -> Leftover<T> {
        let mut equation = pool::tabulate(self.size(), U1, |k, _| coefficient(k));
        let (n, equation, mut noise_share) = (equation.nrows(), equation.as_mut_slice(), T::one());
        for k in rolled(0..n) {
            let kept = &mut self.root.as_mut_slice()[k * n..][k..n];
            if let Some(rotation) = Givens::clearing(kept[0], equation[k]) {
                rotation.turn_all(kept, &mut equation[k..]);
                rotation.turn(&mut self.values[k], &mut value);
                noise_share *= rotation.cosine;
            }
        }
        Leftover { misfit: value, noise_share }
    }

    /// Adds some of the equations of `other`.
    pub fn extend(&mut self, other: &Self, equations: impl Iterator<Item = usize>) {
        for j in equations {
            self.add(|k| other.root[(k, j)], other.values[j]);
        }
    }

    /// The norm of each unknown's coefficients, which is one over its standard deviation if the
    /// others were known. It is zero where its square would underflow.
    pub fn weights(&self) -> Scratch<T, N> {
        let (least, squares) = (T::of(T::MIN_POSITIVE).sqrt(), kernel::row_squares(&self.root));
        pool::tabulate(self.size(), U1, |k, _| {
            if is_in_range(squares[k]) {
                return squares[k].sqrt();
            }
            let length = length(&self.root.as_slice()[k..], self.root.nrows());
            if length < least { T::zero() } else { length }
        })
    }
}

/// Whether a sum of `squares` has neither overflowed nor lost digits to underflow.
#[inline(always)]
fn is_in_range<T: Float>(squares: T) -> bool {
    squares > T::of(T::MIN_POSITIVE / T::EPSILON) && squares < T::of(T::EPSILON / T::MIN_POSITIVE)
}

/// The Euclidean norm of the `values` that are `stride` apart, scaled so that their squares neither
/// overflow nor underflow.
fn length<T: Float>(values: &[T], stride: usize) -> T {
    apart!({
        let entries = rolled(0..values.len().div_ceil(stride.max(1))).map(|i| values[i * stride]);
        let longest = entries.clone().fold(T::zero(), |longest, entry| longest.max(entry.abs()));
        if longest.is_zero() {
            return T::zero();
        }
        longest * entries.fold(T::zero(), |sum, entry| sum + (entry / longest).powi(2)).sqrt()
    })
}

/// A rotation of two equations, which leaves their noise standard normal.
#[derive(Clone, Copy)]
struct Givens<T> {
    cosine: T,
    sine: T,
}

impl<T: Float> Givens<T> {
    /// The one that takes `[pivot, entry]` to `[length, 0]`, unless there is nothing to do.
    fn clearing(pivot: T, entry: T) -> Option<Self> {
        // A dual number that is zero may still have a derivative to move.
        if entry.is_zero() && (T::NATIVE || pivot.is_zero()) {
            return None;
        }
        let squares = pivot * pivot + entry * entry;
        let length = if is_in_range(squares) { squares.sqrt() } else { length(&[pivot, entry], 1) };
        Some(Self { cosine: pivot / length, sine: entry / length })
    }

    fn turn(self, kept: &mut T, other: &mut T) {
        let Self { cosine, sine } = self;
        (*kept, *other) = (cosine * *kept + sine * *other, cosine * *other - sine * *kept);
    }

    fn turn_all(self, kept: &mut [T], other: &mut [T]) {
        apart!({
            let count = kept.len().min(other.len());
            rolled(0..count).for_each(|i| self.turn(&mut kept[i], &mut other[i]));
        })
    }
}
