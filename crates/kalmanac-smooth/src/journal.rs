//! Compact storage for the Jacobians and process noises of a run. The latest are kept whole, and
//! earlier ones as only the entries that changed.
//!
//! A model that stays the same takes no room, and a sparse one little. Nothing is rounded.

use alloc::vec::Vec;
use core::mem::replace;

use kalmanac_core::backend::{Joint, NoiseParts};
use kalmanac_core::{Float, Matrix, Noise, Size};
use kalmanac_math::kernel;
use kalmanac_math::pool::{self, Scratch};

/// A Jacobian, and the covariance and the factor of its noise.
type Matrices<T, N> = [Scratch<T, N, N>; 3];

/// The entries that one word has a bit for.
const WORD: usize = u64::BITS as usize;

/// The places of the bits that are set, from the lowest.
fn places(bits: u64) -> impl Iterator<Item = usize> {
    let rest = |bits: &u64| Some(bits & bits.wrapping_sub(1));
    core::iter::successors(Some(bits), rest)
        .take_while(|&bits| bits != 0)
        .map(|bits| bits.trailing_zeros() as usize)
}

/// The latest motion, and how to undo each change that led to it.
#[derive(Clone, Debug)]
pub struct Journal<T: Float, N: Size> {
    latest: Matrices<T, N>,
    /// For each change, a bit for each entry that it replaced.
    replaced: Vec<u64>,
    /// What those entries were.
    old: Vec<T>,
}

impl<T: Float, N: Size> Journal<T, N> {
    /// A journal that starts at this motion.
    pub fn new(jacobian: &Matrix<T, N, N>, noise: &Noise<T, N>) -> Self {
        let [covariance, factor] = noise.parts();
        let latest = [pool::copy(jacobian), covariance, factor];
        Self { latest, replaced: Vec::new(), old: Vec::new() }
    }

    /// The number of states.
    pub fn size(&self) -> usize {
        self.latest[0].nrows()
    }

    /// Makes this motion the latest, and returns whether that was a change.
    #[inline(always)]
    pub fn note(&mut self, jacobian: &Matrix<T, N, N>, noise: &Noise<T, N>) -> bool {
        let copies;
        let [covariance, factor] = match noise.stored_parts() {
            Some(parts) => parts,
            None => {
                copies = noise.parts();
                [&copies[0].0, &copies[1].0]
            }
        };
        let new = [jacobian, covariance, factor];
        let mut same = true;
        for (new, latest) in new.iter().zip(&self.latest) {
            new.as_slice().iter().zip(latest.as_slice()).for_each(|(a, b)| same &= a == b);
        }
        if !same {
            self.change(new.map(Matrix::as_slice));
        }
        !same
    }

    #[inline(never)]
    fn change(&mut self, new: [&[T]; 3]) {
        for (latest, new) in self.latest.iter_mut().zip(new) {
            for (latest, new) in latest.as_mut_slice().chunks_mut(WORD).zip(new.chunks(WORD)) {
                let bits = kernel::differences(latest, new);
                self.old.extend(places(bits).map(|at| replace(&mut latest[at], new[at])));
                self.replaced.push(bits);
            }
        }
    }

    /// Takes back the last change.
    pub fn undo(&mut self) {
        let mut rewind = self.rewind();
        rewind.undo();
        let (replaced, old) = (rewind.replaced.len(), rewind.old.len());
        self.latest = rewind.matrices;
        self.replaced.truncate(replaced);
        self.old.truncate(old);
    }

    /// A reader at the latest motion.
    pub fn rewind(&self) -> Rewind<'_, T, N> {
        let noise = Noise::from_parts(self.latest[1].clone(), self.latest[2].clone());
        Rewind { matrices: self.latest.clone(), noise, replaced: &self.replaced, old: &self.old }
    }
}

/// Reads a journal backwards.
pub struct Rewind<'a, T: Float, N: Size> {
    matrices: Matrices<T, N>,
    noise: Noise<T, N>,
    replaced: &'a [u64],
    old: &'a [T],
}

impl<T: Float, N: Size> Rewind<'_, T, N> {
    /// The motion that it has got to.
    #[inline(always)]
    pub fn motion(&self) -> Joint<'_, T, N, N> {
        Joint { noise: Some(&self.noise), ..Joint::linear(&self.matrices[0]) }
    }

    /// Goes back by one change.
    pub fn undo(&mut self) {
        let mut noise_changed = false;
        for (part, matrix) in self.matrices.iter_mut().enumerate().rev() {
            for entries in matrix.as_mut_slice().chunks_mut(WORD).rev() {
                let bits = self.replaced.split_off_last().copied().unwrap_or(0);
                let old;
                (self.old, old) = self.old.split_at(self.old.len() - bits.count_ones() as usize);
                places(bits).zip(old).for_each(|(at, &old)| entries[at] = old);
                noise_changed |= part > 0 && bits != 0;
            }
        }
        if noise_changed {
            self.noise = Noise::from_parts(self.matrices[1].clone(), self.matrices[2].clone());
        }
    }
}
