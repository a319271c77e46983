//! Points as offsets from their mean, and the threads that work on them.

use kalmanac_core::backend::{Angles, check_finite};
use kalmanac_core::nalgebra::{DMatrix, Dim, Dyn};
use kalmanac_core::{Error, Float, Space};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::tolerance::ACCUMULATED_ROUNDING;
use rayon::prelude::*;

/// The number of entries below which a copy is not worth waking a thread.
const FEW: usize = 50_000;

/// Runs `task(index, item)` on each of `items`, on rayon's threads if that is `worthwhile`.
/// Returns the first error in their order.
pub fn each<A: Send>(
    items: &mut [A],
    worthwhile: bool,
    task: impl Fn(usize, &mut A) -> Result<(), Error> + Sync,
) -> Result<(), Error> {
    let failure = |(index, item)| task(index, item).err();
    let first = match worthwhile && items.len() > 1 && rayon::current_num_threads() > 1 {
        true => items.par_iter_mut().enumerate().find_map_first(failure),
        false => items.iter_mut().enumerate().find_map(failure),
    };
    first.map_or(Ok(()), Err)
}

/// A mean, and each member's offset from it: the *anomalies*.
pub struct Spread<T: Float, X: Space> {
    pub mean: X::Point<T>,
    /// Member by member.
    offsets: Vec<T>,
    size: usize,
}

impl<T: Float, X: Space> Spread<T, X> {
    pub fn mean(points: &[X::Point<T>], angles: &Angles<X::Dim>) -> X::Point<T> {
        let share = T::of(points.len() as f64).recip();
        angles.mean::<T, X>(&points[0], points.iter().map(|point| (share, point))).0.clone()
    }

    pub fn of(points: &[X::Point<T>], angles: &Angles<X::Dim>) -> Self {
        let (mean, size) = (Self::mean(points, angles), X::dim(&points[0]).value());
        let mut offsets = vec![T::zero(); size * points.len()];
        for (point, offset) in points.iter().zip(offsets.chunks_mut(size)) {
            X::minus(point, &mean, offset);
            angles.wrap(offset);
        }
        Self { mean, offsets, size }
    }

    pub fn count(&self) -> usize {
        self.offsets.len() / self.size
    }

    #[inline]
    pub fn offset(&self, component: usize, member: usize) -> T {
        self.offsets[component + member * self.size]
    }

    /// Each member's offset in one `component`.
    #[inline]
    pub fn row(&self, component: usize) -> impl Iterator<Item = f64> {
        self.offsets[component..].iter().step_by(self.size).map(|offset| offset.to_f64())
    }

    pub fn std_dev(&self, component: usize) -> f64 {
        self.row(component).fold(0.0, f64::hypot) / ((self.count() - 1) as f64).sqrt()
    }

    pub fn scale(&mut self, factor: T) {
        self.offsets.iter_mut().for_each(|offset| *offset *= factor);
    }

    /// Replaces the offsets by `change(first component, old)`, in blocks of `length` components. A
    /// block has a row for each component, and a column for each member.
    pub fn change(
        &mut self,
        length: usize,
        change: impl Fn(usize, &DMatrix<f64>) -> Result<Scratch<f64, Dyn, Dyn>, Error> + Sync,
    ) -> Result<(), Error> {
        let count = Dyn(self.count());
        let mut members =
            Vec::from_iter(self.offsets.chunks_mut(self.size).map(|it| it.chunks_mut(length)));
        let block = |_| Vec::from_iter(members.iter_mut().flat_map(Iterator::next));
        let mut blocks = Vec::from_iter((0..self.size.div_ceil(length)).map(block));
        each(&mut blocks, true, |index, block| {
            let rows = Dyn(block[0].len());
            let old = pool::tabulate(rows, count, |i, j| block[j][i].to_f64());
            let new = change(index * length, &old)?;
            for (offsets, column) in block.iter_mut().zip(new.as_slice().chunks(rows.0)) {
                offsets.iter_mut().zip(column).for_each(|(offset, &new)| *offset = T::of(new));
            }
            Ok(())
        })
    }

    /// Gives all members the same offset in each component whose spread has shrunk to the rounding
    /// error of `before`. That error would otherwise look like real spread at the next noise-free
    /// reading.
    pub fn leave_no_residue(before: &DMatrix<f64>, after: &mut DMatrix<f64>) {
        let rounding = ACCUMULATED_ROUNDING.get::<T>().to_f64();
        for (before, mut after) in before.row_iter().zip(after.row_iter_mut()) {
            if after.max() - after.min() <= rounding * before.amax() {
                after.fill(after[0]);
            }
        }
    }

    /// Writes the mean plus each offset to `points`.
    pub fn write(&self, points: &mut [X::Point<T>], angles: &Angles<X::Dim>) -> Result<(), Error> {
        each(points, self.offsets.len() > FEW, |member, point| {
            X::cast::<T, T>(&self.mean, point, |number| number);
            X::plus(point, &self.offsets[member * self.size..][..self.size]);
            angles.normalize::<T, X>(point);
            check_finite::<T, X>("a corrected member", point)
        })
    }
}
