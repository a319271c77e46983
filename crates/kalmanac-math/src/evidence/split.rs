//! The numerical rank of an information array: which directions it determines, and the estimate in
//! those directions.

use nalgebra::U1;

use super::{Givens, InformationArray, length};
use crate::kernel::{self, Shared, plain, rolled};
use crate::pool::{self, Scratch};
use crate::tolerance::{CLOSE_PIVOT, DIVISIBLE, PLAINLY_FULL_RANK, STILL_UNKNOWN};
use crate::{Float, Matrix, Size, Vector};

/// An information array rotated so that its equations run from the strongest to the weakest: a QR
/// with column pivoting (Businger and Golub), on columns of unit length so that units do not
/// matter.
///
/// The first [`rank`](Self::rank) equations are *firm*, which means precise enough to solve. They
/// determine the first `rank` unknowns of [`order`](Self::order), given the rest. The directions
/// that they leave undetermined are *free*.
#[derive(Clone, Debug)]
pub struct PivotedQr<T: Float, N: Size> {
    /// Equation `j` leaves out the unknowns `order[..j]`.
    pub sorted: InformationArray<T, N>,
    /// The unknown that each equation is solved for.
    pub order: Scratch<usize, N>,
    /// The number of firm equations.
    pub rank: usize,
    weights: Scratch<T, N>,
}

impl<T: Float, N: Size> InformationArray<T, N> {
    /// Finds the rank. An equation is firm if its pivot is above the fraction `share` of its
    /// unknown's weight.
    pub fn split(&self, share: T) -> PivotedQr<T, N> {
        self.split_beside(self.weights(), share)
    }

    /// Finds the rank as `split` does, but against the given scales, which may be larger than the
    /// [`weights`](Self::weights).
    pub fn split_beside(&self, weights: Scratch<T, N>, share: T) -> PivotedQr<T, N> {
        let is_plain = self.is_above(&kernel::row_squares(&weights), share);
        let (n, order) = (self.values.nrows(), pool::tabulate(self.size(), U1, |k, _| k));
        let mut split = PivotedQr { sorted: self.clone(), order, rank: n, weights };
        if !is_plain {
            rolled(0..n).for_each(|j| split.bring_forward(j));
            split.rank = split.count_above(share);
        }
        split
    }

    /// The free directions that `slope` maps to zero. Each comes with the index of an unknown that
    /// it moves by one, and that no other of them moves. `scales` holds the size of the terms that
    /// each entry of `slope` was summed from.
    pub fn forgotten<M: Size>(
        &self,
        slope: &Matrix<T, M, N>,
        scales: &Matrix<T, M, N>,
    ) -> impl Iterator<Item = (usize, Scratch<T, N>)> + use<T, N, M> {
        let keeps_all = self.is_plainly_above(DIVISIBLE.get())
            || InformationArray::centred(kernel::triangular(kernel::transpose(slope))).is_above(
                &kernel::row_squares(&kernel::transpose(scales)),
                PLAINLY_FULL_RANK.get(),
            );
        let lost = (!keeps_all).then(|| self.split(DIVISIBLE.get()).forgotten(slope, scales));
        lost.into_iter().flatten()
    }

    /// Whether every pivot is above the fraction `share` of its scale, by a cheap bound that needs
    /// no rotations.
    pub fn is_plainly_above(&self, share: T) -> bool {
        self.is_above(&kernel::row_squares(&self.root), share)
    }

    fn is_above(&self, scales: &Vector<T, N>, share: T) -> bool {
        rolled(0..scales.nrows()).all(|k| self.root[(k, k)].powi(2) >= T::of(T::MIN_POSITIVE))
            && kernel::as_ldl(Shared, &self.root).keeps(scales, share * share)
    }
}

impl<T: Float, N: Size> PivotedQr<T, N> {
    /// One step of the pivoted QR. It picks the unknown with the largest remaining relative norm,
    /// and eliminates it from the equations after `j`.
    ///
    /// Among near ties it picks the unknown with the largest coefficients, so that a solution does
    /// not move far along an unknown that only rounding error touches.
    fn bring_forward(&mut self, j: usize) {
        let (InformationArray { root, values }, n) = (&mut self.sorted, self.order.nrows());
        let weight = |place: usize| self.weights[self.order[place]];
        // Dividing by the weights first keeps the squares from overflowing.
        let size = values.shape_generic().0;
        let per_weight = pool::tabulate(size, U1, |k, _| kernel::inverse_or_zero(self.weights[k]));
        let mut squares = pool::zeros(size, U1);
        for equation in root.as_slice()[j * n..].chunks_exact(n) {
            let shares = equation.iter().zip(per_weight.as_slice()).map(|(&it, &per)| it * per);
            squares
                .as_mut_slice()
                .iter_mut()
                .zip(shares)
                .for_each(|(sum, it): (&mut T, _)| *sum += it * it);
        }
        let left = |place: usize| squares[self.order[place]];
        let most = rolled(j..n).fold(T::zero(), |most, place| most.max(left(place)));
        let close =
            rolled(j..n).filter(|&place| left(place) >= most * T::of(CLOSE_PIVOT * CLOSE_PIVOT));
        let best = close.reduce(|a, b| if weight(b) > weight(a) { b } else { a }).unwrap_or(j);
        self.order.as_mut_slice().swap(j, best);
        let k = self.order[j];
        for other in rolled(j + 1..n) {
            if let Some(rotation) = Givens::clearing(root[(k, j)], root[(k, other)]) {
                let (before, after) = root.as_mut_slice().split_at_mut(other * n);
                rotation.turn_all(&mut before[j * n..][..n], &mut after[..n]);
                after[k] = T::zero();
                let (before, after) = values.as_mut_slice().split_at_mut(other);
                rotation.turn(&mut before[j], &mut after[0]);
            }
        }
    }

    fn pivot(&self, j: usize) -> T {
        self.sorted.root[(self.order[j], j)]
    }

    /// The number of leading equations whose pivots are above the fraction `share` of their
    /// weights.
    pub fn count_above(&self, share: T) -> usize {
        let is_above = |&j: &usize| {
            let weight = self.weights[self.order[j]];
            weight > T::zero() && self.pivot(j).abs() > weight * share
        };
        rolled(0..self.order.nrows()).take_while(is_above).count()
    }

    /// Whether every unknown is determined.
    pub fn is_full(&self) -> bool {
        self.rank == self.order.nrows()
    }

    /// Solves the firm equations for these values, with the other unknowns at zero.
    fn solve(&self, value: impl Fn(usize) -> T) -> Scratch<T, N> {
        let (n, mut unknowns) = (self.order.nrows(), pool::zeros(self.sorted.size(), U1));
        for j in (0..self.rank).rev() {
            let scales = self.sorted.root.as_slice()[j * n..][..n].iter().zip(unknowns.as_slice());
            let rest = scales.fold(value(j), |rest, (&c, &unknown): (_, &T)| rest - c * unknown);
            unknowns[self.order[j]] = rest / self.pivot(j);
        }
        unknowns
    }

    /// The squared Mahalanobis distance of `vector`, if the array was built from a covariance's
    /// square root `L` in place of `C`. It is `|z|²` for `L z = vector`, over the firm directions.
    pub fn distance_squared(&self, vector: &Vector<T, N>) -> T {
        let (mut rest, mut sum) = (pool::copy(vector), T::zero());
        for j in 0..self.rank {
            let standard = rest[self.order[j]] / self.pivot(j);
            rest.axpy(-standard, &self.sorted.root.column(j), T::one());
            sum += standard * standard;
        }
        sum
    }

    /// A solution that fits the firm equations.
    pub fn solution(&self) -> Scratch<T, N> {
        self.solve(|j| self.sorted.values[j])
    }

    /// A root, not triangular, of the covariance of that solution.
    pub fn root(&self) -> Scratch<T, N, N> {
        let mut root = pool::zeros(self.sorted.size(), self.sorted.size());
        for j in 0..self.rank {
            let column = self.solve(|i| if i == j { T::one() } else { T::zero() });
            root.column_mut(j).copy_from(&column.0);
        }
        root
    }

    /// The directions that the firm equations leave free. Column `j`, from `rank` on, moves the
    /// unknown `order[j]` by one; the columns before are zero.
    pub fn free_directions(&self) -> Scratch<T, N, N> {
        let mut directions = pool::zeros(self.sorted.size(), self.sorted.size());
        for j in self.rank..self.order.nrows() {
            let free = self.order[j];
            let direction = self.solve(|i| -self.sorted.root[(free, i)]);
            for (k, &entry) in direction.iter().enumerate() {
                let counts = entry.abs() * self.weights[k] > self.weights[free] * DIVISIBLE.get();
                directions[(k, j)] = if counts { entry } else { kernel::without_value(entry) };
            }
            directions[(free, j)] = T::one();
        }
        directions
    }

    /// `A U` for the free directions `U`, which is how they move `A δ`. An entry that cancels to
    /// less than `share` of its scale becomes zero.
    pub fn reach<M: Size>(&self, slope: &Matrix<T, M, N>, share: T) -> Scratch<T, M, N> {
        if self.is_full() {
            return pool::zeros(slope.shape_generic().0, self.sorted.size());
        }
        self.reach_beside(slope, &kernel::magnitudes(slope), share).0
    }

    /// The result of `reach` and its scales, given those of `A`.
    fn reach_beside<M: Size>(
        &self,
        slope: &Matrix<T, M, N>,
        scales: &Matrix<T, M, N>,
        share: T,
    ) -> (Scratch<T, M, N>, Scratch<T, M, N>) {
        let directions = self.free_directions();
        let mut reach = kernel::product(Shared, slope, plain(&directions));
        let mut scales = kernel::product(Shared, scales, plain(&kernel::magnitudes(&directions)));
        for (entry, scales) in reach.iter_mut().zip(scales.iter_mut()) {
            // An entry whose square underflows becomes zero too.
            if entry.abs() < *scales * share + T::of(T::MIN_POSITIVE).sqrt() {
                (*entry, *scales) = (kernel::without_value(*entry), T::zero());
            }
        }
        (reach, scales)
    }

    /// [`InformationArray::forgotten`].
    fn forgotten<M: Size>(
        &self,
        slope: &Matrix<T, M, N>,
        scales: &Matrix<T, M, N>,
    ) -> impl Iterator<Item = (usize, Scratch<T, N>)> + use<T, N, M> {
        let lost = (!self.is_full()).then(|| {
            // Treat each row of `A U` as an equation in the free directions. What those equations
            // leave free is the null space.
            let (reach, mut scales) = self.reach_beside(slope, scales, STILL_UNKNOWN.get());
            let ((down, across), size) = (balance(&mut scales), self.sorted.size());
            let mut seen = InformationArray::none(size);
            (0..reach.nrows())
                .for_each(|i| _ = seen.add(|j| reach[(i, j)] * down[i] * across[j], T::zero()));
            let free = kernel::scale_columns(Shared, &self.free_directions(), |j| across[j]);
            let (m, scales) = (scales.nrows(), scales.as_slice());
            let lengths = pool::tabulate(size, U1, |j, _| length(&scales[j * m..][..m], 1));
            let seen = seen.split_beside(lengths, STILL_UNKNOWN.get());
            let directions = kernel::product(Shared, &free, plain(&seen.free_directions()));
            (seen.rank..across.nrows(), directions, seen.order, self.order.clone(), self.rank)
        });
        lost.into_iter().flat_map(|(places, directions, free, order, rank)| {
            places.filter_map(move |j| {
                let k = (free[j] >= rank).then(|| order[free[j]])?;
                let size = order.shape_generic().0;
                Some((k, pool::tabulate(size, U1, |i, _| directions[(i, j)] / directions[(k, j)])))
            })
        })
    }

    /// The mean and the triangular root of `A δ + G w`, where `noise` is `G`.
    ///
    /// # Errors
    /// A component that some free direction moves, if there is one.
    pub fn image<M: Size>(
        &self,
        slope: &Matrix<T, M, N>,
        mut noise: Scratch<T, M, M>,
    ) -> Result<(Scratch<T, M>, Scratch<T, M, M>), usize> {
        kernel::qr_update(Shared, &mut noise, kernel::product(Shared, slope, plain(&self.root())));
        if !self.is_full() {
            let reach = self.reach(slope, STILL_UNKNOWN.get());
            let is_moved = |&i: &usize| reach.row(i).iter().any(|entry| !entry.is_zero());
            if let Some(moved) = (0..reach.nrows()).find(is_moved) {
                return Err(self.first_free(slope, &noise).unwrap_or(moved));
            }
        }
        Ok((kernel::product(Shared, slope, plain(&self.solution())), noise))
    }

    /// Which components of `A δ + G w` the free directions move by more than rounding error, so
    /// that a reading of one would add a firm equation. `scales` holds the scale of each entry of
    /// `A`.
    ///
    /// A whole row of `A` can be rounding error left by earlier readings. So when an unknown moves
    /// by one of its own standard deviations, the component's movement must also be significant
    /// compared with the component's standard deviation.
    pub fn free_rows<M: Size, C: Size>(
        &self,
        (slope, scales): (&Matrix<T, M, N>, &Matrix<T, M, N>),
        noise: &Matrix<T, M, C>,
    ) -> Scratch<bool, M> {
        let (reach, variances) =
            (self.reach_beside(slope, scales, DIVISIBLE.get()).0, kernel::row_squares(noise));
        let mut is_free = pool::filled(slope.shape_generic().0, U1, false);
        for i in 0..slope.nrows() {
            let least = variances[i].sqrt() * DIVISIBLE.get();
            is_free[i] = (self.rank..self.order.nrows())
                .any(|j| reach[(i, j)].abs() > least * self.weights[self.order[j]]);
        }
        is_free
    }

    /// The first of the [`free_rows`](Self::free_rows), for an error to name.
    pub fn first_free<M: Size, C: Size>(
        &self,
        slope: &Matrix<T, M, N>,
        noise: &Matrix<T, M, C>,
    ) -> Option<usize> {
        self.free_rows((slope, &kernel::magnitudes(slope)), noise).iter().position(|&is| is)
    }

    /// The log of the integral of `exp(-½ |Cᵀ δ - b|²)` over the determined unknowns, leaving out a
    /// factor `√(2π)` for each.
    pub fn log_integral(&self) -> T {
        let misfit = (self.rank..self.order.nrows()).map(|j| self.sorted.values[j].powi(2));
        let volume = (0..self.rank).map(|j| self.pivot(j).abs().ln());
        misfit.map(|square| square * T::of(0.5)).chain(volume).fold(T::zero(), |sum, x| sum - x)
    }
}

/// Scales rows and columns to sums of about one, which undoes any units (Sinkhorn's iteration).
/// Returns the scale of each row, and of each column.
fn balance<T: Float, R: Size, C: Size>(
    sizes: &mut Matrix<T, R, C>,
) -> (Scratch<T, R>, Scratch<T, C>) {
    const ROUNDS: usize = 24;
    let inverse = |sum: T| if sum.is_zero() { T::one() } else { T::of(sum.to_f64().recip()) };
    let (rows, columns) = sizes.shape_generic();
    let (mut down, mut across) =
        (pool::filled(rows, U1, T::one()), pool::filled(columns, U1, T::one()));
    for _ in 0..ROUNDS {
        let mut by = pool::zeros::<T, _, _>(rows, U1);
        for column in sizes.as_slice().chunks_exact(rows.value().max(1)) {
            by.as_mut_slice().iter_mut().zip(column).for_each(|(sum, &size)| *sum += size);
        }
        by.iter_mut().for_each(|sum| *sum = inverse(*sum));
        for column in
            sizes.as_mut_slice().chunks_exact_mut(rows.value().max(1)).chain([down.as_mut_slice()])
        {
            column.iter_mut().zip(by.as_slice()).for_each(|(size, &by)| *size *= by);
        }
        for (mut column, scale) in sizes.column_iter_mut().zip(across.iter_mut()) {
            let by = inverse(column.sum());
            column *= by;
            *scale *= by;
        }
    }
    (down, across)
}
