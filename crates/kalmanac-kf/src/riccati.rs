//! The discrete algebraic Riccati equation, by Newton's method (Hewer, 1971) on square roots.
//!
//! A filter with any stabilising gain converges to a covariance, and the optimal gain for that
//! covariance is a better stabilising gain. Every step is a sum of squares and only `S` is
//! inverted, so either noise may be singular, and the result does not depend on the units.

mod start;

use kalmanac_core::backend::{NoiseParts, check};
use kalmanac_core::nalgebra::U1;
use kalmanac_core::{Error, Float, LinearMotion, LinearSensor, Matrix, Size, Vector};
use kalmanac_math::kernel::{self, Ldl, Shared, plain};
use kalmanac_math::pool::{Scratch, copy, diagonal, tabulate};
use kalmanac_math::tolerance::negligible;

use crate::tolerance::{
    SETTLED_DEVIATION, SETTLED_SCALE, SINGULAR_STEADY_READING, SLOWEST_STEADY_FILTER,
};

/// The limit on Newton steps. It is large because, far from the solution, a step may only halve a
/// variance.
const MAX_STEPS: usize = 400;

/// The limit on the rounds of a doubling iteration. Round `k` covers `2ᵏ` filter steps.
const MAX_DOUBLINGS: usize = 48;

/// The steady-state covariances and gain.
#[derive(Clone, Debug)]
pub struct Solution<T: Float, N: Size, M: Size> {
    pub predicted: Scratch<T, N, N>,
    pub filtered: Scratch<T, N, N>,
    /// `S`, as `L D Lᵀ`.
    pub outcome: Ldl<T, M>,
    /// `K L`, the gain on the decorrelated residual.
    pub weights: Scratch<T, N, M>,
}

/// Solves the Riccati equation of a model whose scalar is `T`, computing in the scalar `W`.
pub fn solve<T: Float, W: Float, N: Size, M: Size>(
    motion: &LinearMotion<T, N>,
    sensor: &LinearSensor<T, M, N>,
    widen: impl Fn(T) -> W + Copy,
    narrow: impl Fn(W) -> T + Copy,
) -> Result<Solution<T, N, M>, Error> {
    let model = Model {
        f: cast(motion.function().matrix(), widen),
        h: cast(sensor.function().matrix(), widen),
        q_root: cast(&motion.noise().root(), widen),
        r_root: cast(&sensor.noise().root(), widen),
        singular: W::of(SINGULAR_STEADY_READING.get::<T>().to_f64()),
    };
    let limit = model.newton()?;
    if limit.doublings as f64 > SLOWEST_STEADY_FILTER.get::<T>().to_f64() {
        return Err(Error::NoSteadyState);
    }
    let Gain { outcome, weights, .. } = &limit.gain;
    let solution = Solution {
        predicted: cast(&kernel::gram(Shared, None, &limit.root), narrow),
        filtered: cast(&model.filtered(&limit), narrow),
        outcome: Ldl { lower: cast(&outcome.lower, narrow), pivots: cast(&outcome.pivots, narrow) },
        weights: cast(weights, narrow),
    };
    check::finite_matrix("the steady covariance", &solution.predicted)?;
    check::finite_matrix("the steady gain", &solution.weights)?;
    check::finite_matrix("the innovation covariance", &solution.outcome.lower)?;
    check::finite("the innovation covariance", solution.outcome.pivots.as_slice())?;
    match solution.outcome.pivots.iter().position(|pivot| *pivot < T::of(T::MIN_POSITIVE)) {
        Some(component) => Err(Error::SingularInnovation { component }),
        None => Ok(solution),
    }
}

/// `F`, `H`, and the roots of `Q` and `R`.
struct Model<T: Float, N: Size, M: Size> {
    f: Scratch<T, N, N>,
    h: Scratch<T, M, N>,
    q_root: Scratch<T, N, N>,
    r_root: Scratch<T, M, M>,
    /// An innovation's standard deviation counts as zero below this fraction of the terms that it
    /// is summed from.
    singular: T,
}

/// The optimal gain for one covariance.
struct Gain<T: Float, N: Size, M: Size> {
    outcome: Ldl<T, M>,
    weights: Scratch<T, N, M>,
    /// `K`.
    matrix: Scratch<T, N, M>,
}

/// The result of one step of Newton's method.
struct Iterate<T: Float, N: Size, M: Size> {
    /// The root of the predicted covariance.
    root: Scratch<T, N, N>,
    gain: Gain<T, N, M>,
    /// The filter with the previous gain forgets its initial state within `2^doublings` steps.
    doublings: usize,
    /// Each state's standard deviation, and how far rounding can move it.
    states: [Scratch<T, N>; 2],
    /// Each decorrelated innovation's standard deviation, and how far rounding can move it.
    innovations: [Scratch<T, M>; 2],
}

impl<T: Float, N: Size, M: Size> Model<T, N, M> {
    /// Iterates until the solution is unchanged for several steps. It fails if that never happens,
    /// as when the equation is so ill conditioned that rounding moves the answer, or when the
    /// closed loop keeps getting slower.
    fn newton(&self) -> Result<Iterate<T, N, M>, Error> {
        let mut last = self.step(&self.stable_gain()?)?;
        let (mut quiet, mut slowest) = (0, 0);
        for _ in 0..MAX_STEPS {
            let next = self.step(&last.gain)?;
            if settled(&last.states, &next.states)
                && settled(&last.innovations, &next.innovations)
                && next.doublings <= slowest
            {
                quiet += 1;
            } else {
                (quiet, slowest) = (0, next.doublings);
            }
            if quiet == 4 {
                return Ok(next);
            }
            last = next;
        }
        Err(Error::NoSteadyState)
    }

    /// Solves `P = A P Aᵀ + F K R Kᵀ Fᵀ + Q` with `A = F - F K H`, and finds the best gain for `P`.
    fn step(&self, gain: &Gain<T, N, M>) -> Result<Iterate<T, N, M>, Error> {
        let moved_gain = kernel::product(Shared, &self.f, plain(&gain.matrix));
        let a = kernel::subtract_product(Shared, &self.f, &moved_gain, plain(&self.h));
        let mut noise = self.q_root.clone();
        kernel::qr_update(
            Shared,
            &mut noise,
            kernel::product(Shared, &moved_gain, plain(&self.r_root)),
        );
        let (root, doublings) = accumulate(&a, noise)?;
        let deviations = row_lengths(&root);

        // Estimate the rounding error. It enters each filter step in proportion to the terms of
        // `A x`, and accumulates as process noise does.
        let read = scales(&self.h, &deviations);
        let (direct, corrected) = (scales(&self.f, &deviations), scales(&moved_gain, &read));
        let each_step =
            diagonal(root.shape_generic().0, |i| (direct[i] + corrected[i]) * T::of(SETTLED_SCALE));
        let blur = row_lengths(&accumulate(&a, each_step)?.0);

        let gain = self.best_gain(&root, &self.r_root);
        let (m, noise) = (read.shape_generic().0, row_lengths(&self.r_root));
        let innovations = tabulate(m, U1, |j, _| kernel::root(gain.outcome.pivots[j]));
        let mut read_blur = scales(&self.h, &blur);
        for j in 0..read.nrows() {
            if innovations[j] <= (read[j] + noise[j]) * self.singular + read_blur[j] {
                return Err(Error::SingularInnovation { component: j });
            }
            read_blur[j] = (read[j] + noise[j]) * T::of(SETTLED_SCALE);
        }
        let (states, innovations) = ([deviations, blur], [innovations, read_blur]);
        Ok(Iterate { root, gain, doublings, states, innovations })
    }

    /// `K = L Zᵀ S⁻¹`, where `Z = H L` and the root of `S` comes from `[√R  Z]`.
    fn best_gain(&self, root: &Matrix<T, N, N>, r_root: &Matrix<T, M, M>) -> Gain<T, N, M> {
        let (slope, mut s_root) = (kernel::product(Shared, &self.h, plain(root)), copy(r_root));
        let mut columns = kernel::transpose(&slope);
        kernel::qr_update(Shared, &mut s_root, slope);
        let outcome = kernel::as_ldl(Shared, &s_root);
        outcome.decorrelate_columns(Shared, &mut columns);
        let columns =
            kernel::scale_columns(Shared, &columns, |j| kernel::inverse_or_zero(outcome.pivots[j]));
        let weights = kernel::product(Shared, root, plain(&columns));
        let mut matrix = weights.clone();
        outcome.recombine_columns(Shared, &mut matrix);
        Gain { outcome, weights, matrix }
    }

    /// The filtered covariance in Joseph form, `(L - K Z)(L - K Z)ᵀ + K R Kᵀ`.
    fn filtered(&self, Iterate { root, gain, .. }: &Iterate<T, N, M>) -> Scratch<T, N, N> {
        let slope = kernel::product(Shared, &self.h, plain(root));
        let mut kept = kernel::subtract_product(Shared, root, &gain.matrix, plain(&slope));
        // An entry that cancelled entirely is rounding error. Zero it, so that a noise-free reading
        // leaves no variance.
        for (kept, before) in kept.iter_mut().zip(root.iter()) {
            if T::NATIVE && kept.abs() <= before.abs() * negligible(0) {
                *kept = T::zero();
            }
        }
        let admitted = kernel::product(Shared, &gain.matrix, plain(&self.r_root));
        kernel::gram(Shared, Some(&kernel::gram(Shared, None, &admitted).0), &kept)
    }
}

/// The square root of `Σ Aᵏ W Aᵏᵀ`, given that of `W`, by repeatedly doubling the number of terms
/// (Smith, 1968). Also returns the number of doublings.
fn accumulate<T: Float, N: Size>(
    a: &Matrix<T, N, N>,
    mut root: Scratch<T, N, N>,
) -> Result<(Scratch<T, N, N>, usize), Error> {
    let mut power = copy(a);
    for doublings in 0..MAX_DOUBLINGS {
        if has_vanished(&power) {
            check::finite_matrix("the steady covariance", &root)?;
            return Ok((root, doublings));
        }
        let later = kernel::product(Shared, &power, plain(&root));
        kernel::qr_update(Shared, &mut root, later);
        power = kernel::product(Shared, &power, plain(&power));
    }
    Err(Error::NoSteadyState)
}

/// Whether a power of a transition is so small that its square underflows.
fn has_vanished<T: Float, N: Size>(power: &Matrix<T, N, N>) -> bool {
    power.iter().all(|entry| entry.abs() < T::of(T::MIN_POSITIVE).sqrt())
}

fn settled<T: Float, N: Size>(
    [last, _]: &[Scratch<T, N>; 2],
    [next, blur]: &[Scratch<T, N>; 2],
) -> bool {
    (0..next.nrows())
        .all(|i| (next[i] - last[i]).abs() <= next[i] * T::of(SETTLED_DEVIATION) + blur[i])
}

/// The length of each row of a square root, which is that component's standard deviation.
fn row_lengths<T: Float, N: Size>(root: &Matrix<T, N, N>) -> Scratch<T, N> {
    tabulate(root.shape_generic().0, U1, |i, _| {
        kernel::root(root.row(i).iter().fold(T::zero(), |sum, &entry| sum + entry * entry))
    })
}

/// `|A| x`: the size of the terms of `A x`.
fn scales<T: Float, R: Size, C: Size>(a: &Matrix<T, R, C>, x: &Vector<T, C>) -> Scratch<T, R> {
    kernel::product(Shared, &cast(a, |entry| entry.abs()), plain(x))
}

fn cast<A: Float, B: Float, R: Size, C: Size>(
    matrix: &Matrix<A, R, C>,
    convert: impl Fn(A) -> B,
) -> Scratch<B, R, C> {
    let (rows, columns) = matrix.shape_generic();
    tabulate(rows, columns, |i, j| convert(matrix[(i, j)]))
}
