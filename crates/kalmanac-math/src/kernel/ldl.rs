//! `S = L D Lᵀ`, and solving with it.

use nalgebra::{Dyn, U1};

use super::lanes::cover_upwards;
use super::scale::scale_into;
use super::substitute::{Eliminate, Forward, Solve};
use super::{
    COMPACT, Isa, Kernel, Lanes, RowOp, Rows, SMALL, launch, rolled_if, scale_columns, seldom,
};
use crate::pool::{Scratch, copy, resized, zeros};
use crate::tolerance::{UNSTRAINED, negligible};
use crate::{Float, Matrix, Size, Vector};

/// Says which components a factorisation leaves out, and which may have zero variance given the
/// components before them.
#[derive(Clone, Copy, Debug)]
pub enum Mask<'a> {
    /// Every component is used, and must have a positive pivot.
    Required,
    /// The components that are `false` here are left out. The others must have positive pivots.
    Observed(&'a [bool]),
    /// Any component may have a zero pivot. Solving then applies a generalised inverse.
    Optional,
}

impl Mask<'_> {
    /// Whether `component` is left out.
    #[inline(always)]
    pub fn skips(self, component: usize) -> bool {
        matches!(self, Self::Observed(observed) if !observed[component])
    }

    /// Whether it is an error for `component` to have no variance.
    #[inline(always)]
    pub fn requires(self, component: usize) -> bool {
        !matches!(self, Self::Optional) && !self.skips(component)
    }
}

/// The factorisation `S = L D Lᵀ`, which needs no square roots. A component that was left out has a
/// zero pivot, and zeros below it in `lower`.
#[derive(Clone, Debug, PartialEq)]
pub struct Ldl<T: Float, M: Size> {
    /// `L`, with ones on its diagonal. At run-time sizes it is empty for a diagonal `S`.
    pub lower: Scratch<T, M, M>,
    /// `D`.
    pub pivots: Scratch<T, M>,
}

impl<T: Float, M: Size> Ldl<T, M> {
    /// Factors `matrix`, or returns the first required component that has no variance.
    #[inline(always)]
    pub fn new<K: Isa>(
        isa: K,
        mut matrix: Scratch<T, M, M>,
        policy: Mask<'_>,
    ) -> Result<Self, usize> {
        let mut factors = Self::zeros(matrix.shape_generic().0);
        factors.factor(isa, &mut matrix, None, policy)?;
        Ok(factors)
    }

    /// Factors `matrix`, or returns `None` unless every pivot that `policy` does not skip
    /// [`keeps`](Self::keeps) the fraction `share` of its scale.
    ///
    /// Also returns the *strain*, which measures how close the pivots came to failing. With `least`
    /// the smallest pivot allowed, it is the sum of `least / pivot` over the pivots below
    /// [`UNSTRAINED`] times `least`, or `None` if there are none.
    #[inline(always)]
    pub fn keeping<K: Isa>(
        isa: K,
        mut matrix: Scratch<T, M, M>,
        scales_and_share: (Scratch<T, M>, T),
        policy: Mask<'_>,
    ) -> Option<(Self, Option<T>)> {
        let mut factors = Self::zeros(matrix.shape_generic().0);
        let strain = factors.keep(isa, &mut matrix, scales_and_share, policy)?;
        Some((factors, strain))
    }

    /// Factors as `keeping` does, into a `self` that starts as [`zeros`](Self::zeros). It
    /// overwrites `matrix`.
    #[inline(always)]
    pub(super) fn keep<K: Isa>(
        &mut self,
        isa: K,
        matrix: &mut Matrix<T, M, M>,
        (mut scales, share): (Scratch<T, M>, T),
        policy: Mask<'_>,
    ) -> Option<Option<T>> {
        let given = (scales.nrows() > Self::SHORT).then(|| scales.clone());
        for j in rolled_if(scales.nrows() > SMALL, 0..scales.nrows()) {
            scales[j] =
                scales[j] * (share * UNSTRAINED.get()) + T::of(T::MIN_POSITIVE) * UNSTRAINED.get();
        }
        let mut strain = self.factor(isa, matrix, Some(scales.as_mut_slice()), policy).ok()?;
        if let Some(given) = given {
            let is_inlined = K::INLINE && !COMPACT;
            let excess =
                if is_inlined { self.compounded(&given) } else { self.compounded_apart(&given) };
            match excess * share {
                worst if worst * UNSTRAINED.get() < T::one() => {}
                worst if worst < T::one() => strain = Some(strain.map_or(worst, |s| s.max(worst))),
                _ => return None,
            }
        }
        Some(strain)
    }

    #[inline(always)]
    fn factor<K: Isa>(
        &mut self,
        isa: K,
        matrix: &mut Matrix<T, M, M>,
        floors: Option<&mut [T]>,
        policy: Mask<'_>,
    ) -> Result<Option<T>, usize> {
        let (lower, pivots) = (self.lower.as_mut_slice(), self.pivots.as_mut_slice());
        launch(isa, Factor { work: matrix.as_mut_slice(), lower, pivots, floors, policy })
    }

    #[inline(always)]
    pub(super) fn zeros(m: M) -> Self {
        Self { lower: zeros(m, m), pivots: zeros(m, U1) }
    }

    /// Storage for a factorisation of this size, which may hold old values.
    #[inline(always)]
    pub fn stale(m: M) -> Self {
        Self { lower: crate::pool::stale(m, m), pivots: crate::pool::stale(m, U1) }
    }

    /// The factorisation of a diagonal matrix. At a run-time size `lower` is left empty to save
    /// memory, so only the methods that take a vector can be used on it.
    pub fn diagonal(pivots: Scratch<T, M>) -> Self {
        Self {
            lower: crate::pool::diagonal(M::from_usize(M::FIXED.unwrap_or(0)), |_| T::one()),
            pivots,
        }
    }

    /// A copy at another type of the same size.
    pub fn resized<S: Size>(&self) -> Ldl<T, S> {
        match self.lower.is_empty() {
            true => Ldl::diagonal(resized(&self.pivots.0)),
            false => Ldl { lower: resized(&self.lower.0), pivots: resized(&self.pivots.0) },
        }
    }

    /// `L⁻¹ v`, whose components are uncorrelated with variances `D` if `v` has covariance `S`.
    #[inline(always)]
    pub fn decorrelate(&self, vector: &Vector<T, M>) -> Scratch<T, M> {
        let mut result = copy(vector);
        let (m, x, lower) = (self.lower.nrows(), result.as_mut_slice(), self.lower.as_slice());
        for j in rolled_if(m > SMALL, 0..m) {
            for i in rolled_if(m > SMALL, 0..m) {
                if i > j {
                    x[i] -= lower[i + j * m] * x[j];
                }
            }
        }
        result
    }

    /// Replaces `X` by `X L⁻ᵀ`.
    #[inline(always)]
    pub fn decorrelate_columns<K: Isa, R: Size>(&self, isa: K, x: &mut Matrix<T, R, M>) {
        let (len, (rows, n)) = (x.shape_generic().0, x.shape());
        let (x, lower) = (x.as_mut_slice(), self.lower.as_slice());
        if const { K::INLINE } {
            return T::cover(
                isa,
                Rows { first: 0, len },
                &mut Forward { x, lower: &self.lower, rows },
            );
        }
        #[cfg(feature = "faer")]
        if super::large::solve(x, lower, rows, n).is_some() {
            return;
        }
        launch(isa, Solve { x, lower, rows, n, transposed: true });
    }

    /// Replaces `X` by `X L⁻¹`.
    #[inline(always)]
    pub fn recombine_columns<K: Isa, R: Size>(&self, isa: K, x: &mut Matrix<T, R, M>) {
        let (rows, n) = x.shape();
        launch(
            isa,
            Solve { x: x.as_mut_slice(), lower: self.lower.as_slice(), rows, n, transposed: false },
        );
    }

    /// `X D⁻¹`, with zeros where a component was left out.
    #[inline(always)]
    pub fn divide_columns<K: Isa, R: Size>(
        &self,
        isa: K,
        x: &Matrix<T, R, M>,
        policy: Mask<'_>,
    ) -> Scratch<T, R, M> {
        // In a short column, dividing is quicker than waiting for a reciprocal and then
        // multiplying.
        if matches!((R::FIXED, policy), (Some(0..=8), Mask::Required)) {
            let mut result = crate::pool::stale(x.shape_generic().0, x.shape_generic().1);
            scale_into::<true, _, _, _, _>(isa, &mut result, x, |j| self.pivots[j]);
            return result;
        }
        scale_columns(
            isa,
            x,
            #[inline(always)]
            |j| {
                if policy.requires(j) {
                    self.pivots[j].recip()
                } else {
                    inverse_or_zero(self.pivots[j])
                }
            },
        )
    }

    /// `X S⁻¹`.
    #[inline(always)]
    pub fn solve_right<K: Isa, R: Size>(&self, isa: K, x: &Matrix<T, R, M>) -> Scratch<T, R, M> {
        let mut x = copy(x);
        self.decorrelate_columns(isa, &mut x);
        let mut x = self.divide_columns(isa, &x, Mask::Optional);
        self.recombine_columns(isa, &mut x);
        x
    }

    /// `L √D`, the Cholesky factor.
    #[inline(always)]
    pub fn root<K: Isa>(&self, isa: K) -> Scratch<T, M, M> {
        scale_columns(
            isa,
            &self.lower,
            #[inline(always)]
            |j| root(self.pivots[j]),
        )
    }

    /// One over the root of pivot `j`, or zero if that component was left out.
    #[inline(always)]
    pub fn per_deviation(&self, j: usize) -> T {
        inverse_or_zero(root(self.pivots[j]))
    }

    /// `vᵀ S⁻¹ v`.
    #[inline(always)]
    pub fn distance_squared(&self, vector: &Vector<T, M>) -> T {
        let uncorrelated = self.decorrelate(vector);
        let scales = uncorrelated.as_slice().iter().zip(self.pivots.as_slice());
        scales
            .filter(|(_, pivot)| **pivot > T::zero())
            .fold(T::zero(), |sum, (&v, &pivot)| sum + v / pivot * v)
    }

    /// The number of components that were not left out.
    #[inline]
    pub fn rank(&self) -> usize {
        self.pivots.as_slice().iter().filter(|pivot| **pivot > T::zero()).count()
    }

    /// `ln det S`, as a sum so that it cannot underflow.
    #[inline]
    pub fn log_determinant(&self) -> T {
        let kept = self.pivots.as_slice().iter().filter(|pivot| **pivot > T::zero());
        kept.fold(T::zero(), |sum, pivot| sum + pivot.ln())
    }
}

/// The square root of a variance. At zero a dual number's is zero, where `sqrt` would give NaN.
#[inline(always)]
pub fn root<T: Float>(variance: T) -> T {
    if variance <= T::zero() { T::zero() } else { variance.sqrt() }
}

/// The inverse of a pivot, or zero for one that was left out.
#[inline(always)]
pub fn inverse_or_zero<T: Float>(pivot: T) -> T {
    if pivot > T::zero() { pivot.recip() } else { T::zero() }
}

struct Factor<'a, T> {
    /// `S` on entry; its columns become those of `L D`.
    work: &'a mut [T],
    lower: &'a mut [T],
    pivots: &'a mut [T],
    /// The value above which each pivot is unstrained. With none, a pivot need only exceed the
    /// rounding of its diagonal entry.
    floors: Option<&'a mut [T]>,
    policy: Mask<'a>,
}

impl<T: Float> Kernel for Factor<'_, T> {
    type Output = Result<Option<T>, usize>;

    #[inline(always)]
    fn run<K: Isa>(self, isa: K) -> Self::Output {
        let Self { work, lower, pivots, mut floors, policy } = self;
        let (m, mut strain) = (pivots.len(), None);
        for j in rolled_if(!K::INLINE || m > SMALL, 0..m) {
            let (sources, rest) = work.split_at_mut(j * m);
            let target = &mut rest[..m];
            let floor = match &floors {
                Some(floors) => floors[j],
                None => target[j] * negligible(m) + T::of(T::MIN_POSITIVE),
            };
            let mut step = Eliminate { target, sources, weights: &lower[j..], stride: m, count: j };
            // Each pivot depends on the one before, and in a short column SIMD shuffles only add to
            // that latency.
            let is_short = m <= 6 || COMPACT;
            if is_short {
                isa.cover_singly(Rows { first: j, len: Dyn(m) }, &mut step)
            } else {
                step.apply::<true, K>(isa, j)
            }

            let pivot = rest[j];
            lower[j + j * m] = T::one();
            let mut keeps = pivot > floor;
            if !keeps && floors.is_some() && !policy.skips(j) {
                seldom();
                // Multiply by a constant, since the compiler may hoist a division into the common
                // path.
                let least = floor * UNSTRAINED.get::<T>().recip();
                keeps = pivot > least;
                strain = Some(strain.unwrap_or(T::zero()) + least / pivot);
            }
            if keeps && !policy.skips(j) {
                let inverse = pivot.recip();
                pivots[j] = pivot;
                if const { T::NATIVE && !COMPACT } && !is_short {
                    let (column, lower) = (&rest[..m], &mut lower[j * m..][..m]);
                    let floors = floors.as_deref_mut().map(|floors| (&mut floors[..m], floor));
                    let rows = Rows { first: j + 1, len: Dyn(m) };
                    cover_upwards(isa, rows, &mut Ratios { column, inverse, j, lower, floors });
                    lower[j] = T::one();
                    continue;
                }
                for i in rolled_if(!K::INLINE || m > SMALL, 0..m) {
                    if i > j {
                        // The derivative of an inverse can overflow where that of a quotient does
                        // not.
                        let divides = m <= 4 || !T::NATIVE;
                        let ratio = if divides { rest[i] / pivot } else { rest[i] * inverse };
                        lower[i + j * m] = ratio;
                        if let Some(floors) = &mut floors {
                            floors[i] += ratio * floor * ratio;
                        }
                    }
                }
            } else if policy.requires(j) || floors.is_some() && !policy.skips(j) {
                return Err(j);
            }
        }
        Ok(strain)
    }
}

/// Column `j` of `L` below its diagonal, from that of `L D`; and what it adds to the later floors.
struct Ratios<'a, T> {
    column: &'a [T],
    inverse: T,
    j: usize,
    lower: &'a mut [T],
    /// The floors of all the pivots, and the floor of pivot `j`.
    floors: Option<(&'a mut [T], T)>,
}

impl<T: Float> RowOp<T> for Ratios<'_, T> {
    #[inline(always)]
    fn run<V: Lanes<T>>(&mut self, token: V::Token, row: usize) {
        let ratios = V::load(token, self.column, row).times(V::splat(token, self.inverse));
        let ratios = ratios.cleared(token, (self.j + 1).saturating_sub(row));
        ratios.store(self.lower, row);
        if let Some((floors, floor)) = &mut self.floors {
            let gain = ratios.times(V::splat(token, *floor)).times(ratios);
            V::load(token, floors, row).plus(gain).store(floors, row);
        }
    }
}
