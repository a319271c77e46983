//! Propagating an information array through `y = A δ + G w`, without inverting the information
//! matrix, `A` or `G`.
//!
//! The variables `u = [δ; w]` come with the equations `Cᵀ δ = b + e` and `w = e`. Each row of
//! `y = [A G] u` is solved for one of them, which leaves as many free as `δ` has; call those `t`.
//! Written in `t` and `y`, the equations are rotated until some hold `t` and the rest only `y`.
//! The rest are the evidence on `y`. This is the method of direct elimination for constrained least
//! squares (Björck, *Numerical Methods for Least Squares Problems*, section 5.1).

use nalgebra::U1;

use super::{Givens, InformationArray};
use crate::kernel::{self, Shared, plain};
use crate::pool::{self, Scratch};
use crate::tolerance::{ACCUMULATED_ROUNDING, DIVISIBLE, STEADIER_CONSTRAINT};
use crate::{Float, Matrix, Size};

/// Variables as functions of `y` and `t`: row `k` of each matrix belongs to variable `k`.
#[derive(Clone, Debug)]
struct Substitution<T: Float, R: Size, N: Size, M: Size> {
    by_output: Scratch<T, R, M>,
    by_free: Scratch<T, R, N>,
}

/// The joint evidence on `y` and on what `y` leaves free.
#[derive(Clone, Debug)]
pub struct Image<T: Float, N: Size, M: Size> {
    /// What is known of `y`.
    pub evidence: InformationArray<T, M>,
    /// The equations that involve `t`, and for each a column of its coefficients on `y`.
    free: (InformationArray<T, N>, Scratch<T, M, N>),
    unknowns: Substitution<T, N, N, M>,
    noise: Substitution<T, M, N, M>,
}

impl<T: Float, N: Size> InformationArray<T, N> {
    /// The evidence on `y = A δ + G w`, where `w` is standard normal.
    ///
    /// # Errors
    /// The first component of `y` that the others determine exactly, if there is one.
    pub fn image<M: Size>(
        &self,
        slope: &Matrix<T, M, N>,
        noise: &Matrix<T, M, M>,
    ) -> Result<Image<T, N, M>, usize> {
        let (m, n) = slope.shape_generic();
        let (unknowns, noise) = Constraints::new(slope, noise).solve(&self.weights())?;
        let free = (InformationArray::none(n), pool::zeros(m, n));
        let mut image = Image { evidence: InformationArray::none(m), free, unknowns, noise };

        let equations = kernel::transpose(&self.root);
        let substituted = Substitution {
            by_output: kernel::product(Shared, &equations, plain(&image.unknowns.by_output)),
            by_free: kernel::product(Shared, &equations, plain(&image.unknowns.by_free)),
        };
        (0..n.value()).for_each(|j| image.add(&substituted, j, self.values[j]));
        let standard = image.noise.clone();
        (0..m.value()).for_each(|j| image.add(&standard, j, T::zero()));
        Ok(image)
    }

    /// Adds an equation that fixes at zero each undetermined direction that `slope` maps to zero.
    /// Such a direction has no effect on `y`, but elimination would otherwise pivot on its rounding
    /// error, and use up a real equation.
    pub fn pin_forgotten<M: Size>(&mut self, slope: &Matrix<T, M, N>) {
        let weights = self.weights();
        for (k, _) in self.forgotten(slope, &kernel::magnitudes(slope)) {
            let weight = if weights[k].is_zero() { T::one() } else { weights[k] };
            self.add(|i| if i == k { weight } else { T::zero() }, T::zero());
        }
    }
}

impl<T: Float, N: Size, M: Size> Image<T, N, M> {
    /// Adds the equation that row `j` of `equations` equals `value`.
    fn add<R: Size>(&mut self, equations: &Substitution<T, R, N, M>, j: usize, mut value: T) {
        let ((m, n), (free, coupling)) = (self.free.1.shape_generic(), &mut self.free);
        let mut on_free = pool::tabulate(n, U1, |k, _| equations.by_free[(j, k)]);
        let mut on_output = pool::tabulate(m, U1, |i, _| equations.by_output[(j, i)]);
        let (m, n) = (m.value(), n.value());
        for k in 0..n {
            if let Some(rotation) = Givens::clearing(free.root[(k, k)], on_free[k]) {
                let kept = &mut free.root.as_mut_slice()[k * n..][k..n];
                rotation.turn_all(kept, &mut on_free.as_mut_slice()[k..]);
                let kept = &mut coupling.as_mut_slice()[k * m..][..m];
                rotation.turn_all(kept, on_output.as_mut_slice());
                rotation.turn(&mut free.values[k], &mut value);
            }
        }
        self.evidence.add(|i| on_output[i], value);
    }

    /// The scale of each of the [`weights`](InformationArray::weights) of `y`, which is the size of
    /// the terms that it is summed from, given the weights of `δ`.
    pub fn scales(&self, weights: &Matrix<T, N, U1>) -> Scratch<T, M> {
        let (unknowns, noise) = (&self.unknowns.by_output, &self.noise.by_output);
        pool::tabulate(self.evidence.size(), U1, |i, _| {
            let of_unknowns = unknowns
                .column(i)
                .iter()
                .zip(weights)
                .fold(T::zero(), |sum, term| sum + term.0.abs() * *term.1);
            noise.column(i).iter().fold(of_unknowns, |sum, entry| sum + entry.abs())
        })
    }

    /// `P w + Q δ` given `y`, as `offset + gain y + spread e` with `e` standard normal.
    ///
    /// # Errors
    /// A component that even `y` leaves undetermined, if there is one.
    pub fn backwards<R: Size>(
        &self,
        of_noise: &Matrix<T, R, M>,
        of_unknowns: &Matrix<T, R, N>,
    ) -> Result<(Scratch<T, R>, Scratch<T, R, M>, Scratch<T, R, N>), usize> {
        let (Self { unknowns, noise, .. }, (free, coupling)) = (self, &self.free);
        let by_output = kernel::product(Shared, of_noise, plain(&noise.by_output));
        let by_output =
            kernel::add_product(Shared, &by_output, of_unknowns, plain(&unknowns.by_output));
        let by_free = kernel::product(Shared, of_noise, plain(&noise.by_free));
        let by_free = kernel::add_product(Shared, &by_free, of_unknowns, plain(&unknowns.by_free));
        let split = free.split(ACCUMULATED_ROUNDING.get());
        if !split.is_full() {
            let known = kernel::product(Shared, &by_free, plain(&split.root()));
            return Err(split.first_free(&by_free, &known).unwrap_or(split.order[split.rank]));
        }

        // t = C⁻ᵀ (b - couplingᵀ y + e)
        let inverse =
            kernel::divide_by_root(&pool::diagonal(free.size(), |_| T::one()), &free.root);
        let spread = kernel::product(Shared, &by_free, kernel::transposed(&inverse));
        let gain =
            kernel::subtract_product(Shared, &by_output, &spread, kernel::transposed(coupling));
        Ok((kernel::product(Shared, &spread, plain(&free.values)), gain, spread))
    }
}

/// The coefficients of some variables, with a column for each constraint, and the scale of each.
struct Coefficients<T: Float, R: Size, M: Size> {
    values: Scratch<T, R, M>,
    scales: Scratch<T, R, M>,
}

impl<T: Float, R: Size, M: Size> Coefficients<T, R, M> {
    fn new(values: Scratch<T, R, M>) -> Self {
        Self { scales: kernel::magnitudes(&values), values }
    }

    /// Subtracts `ratio` times constraint `from` from constraint `to`. An entry that cancels to
    /// less than `share` of its scale becomes zero.
    fn subtract(&mut self, ratio: T, (from, to): (usize, usize), share: T) {
        for k in 0..self.values.nrows() {
            let taken = ratio * self.values[(k, from)];
            self.scales[(k, to)] += taken.abs();
            let left = self.values[(k, to)] - taken;
            let counts = left.abs() >= self.scales[(k, to)] * share;
            self.values[(k, to)] = if counts { left } else { kernel::without_value(left) };
        }
    }
}

/// `A δ + G w = Y y`, where `Y` starts as the identity. Variable `k` is `δₖ`, and then `w` follows.
struct Constraints<T: Float, N: Size, M: Size> {
    unknowns: Coefficients<T, N, M>,
    noise: Coefficients<T, M, M>,
    output: Coefficients<T, M, M>,
    /// The variable that each constraint has been solved for.
    solved: Scratch<Option<usize>, M>,
}

impl<T: Float, N: Size, M: Size> Constraints<T, N, M> {
    fn new(slope: &Matrix<T, M, N>, noise: &Matrix<T, M, M>) -> Self {
        let m = noise.shape_generic().0;
        Self {
            unknowns: Coefficients::new(kernel::transpose(slope)),
            noise: Coefficients::new(kernel::transpose(noise)),
            output: Coefficients::new(pool::diagonal(m, |_| T::one())),
            solved: pool::filled(m, U1, None),
        }
    }

    fn coefficient(&self, variable: usize, constraint: usize) -> T {
        match variable.checked_sub(self.unknowns.values.nrows()) {
            None => self.unknowns.values[(variable, constraint)],
            Some(k) => self.noise.values[(k, constraint)],
        }
    }

    /// The standard deviation that variable `k` contributes to constraint `i`, or `None` if nothing
    /// is known of that variable.
    fn spread(&self, k: usize, i: usize, weights: &Matrix<T, N, U1>) -> Option<f64> {
        let weight = weights.get(k).map_or(1.0, |weight| weight.to_f64());
        (weight > 0.0).then(|| self.coefficient(k, i).abs().to_f64() / weight)
    }

    /// The variable that contributes most to constraint `i`, and the ratio of its contribution to
    /// that of all the others. Pivoting where that ratio is largest adds little to any other
    /// constraint.
    fn dominant(&self, i: usize, weights: &Matrix<T, N, U1>) -> Option<(usize, f64)> {
        const UNBOUNDED: f64 = 1e100;
        let (mut best, mut most, mut others) = (None, 0.0, 0.0);
        for k in 0..weights.nrows() + self.solved.nrows() {
            let unknown = || self.coefficient(k, i).abs().to_f64() * UNBOUNDED;
            let spread = self.spread(k, i, weights).unwrap_or_else(unknown);
            others += spread.min(most);
            if spread > most {
                (best, most) = (Some(k), spread);
            }
        }
        best.map(|k| (k, most / others))
    }

    /// The constraint to solve for variable `k`. It is `row`, unless nothing is known of `k` and it
    /// has a far larger relative coefficient in another constraint. That check is needed because an
    /// unknown variable dominates its row even with a coefficient of `cos(π/2)`.
    fn steadiest(&self, row: usize, k: usize, weights: &Matrix<T, N, U1>) -> usize {
        let count = weights.nrows() + self.solved.nrows();
        let share = |i: usize| {
            let finite: f64 = (0..count).filter_map(|j| self.spread(j, i, weights)).sum();
            self.coefficient(k, i).abs().to_f64() / finite
        };
        if self.spread(k, row, weights).is_some() {
            return row;
        }
        let open = (0..self.solved.nrows()).filter(|&i| self.solved[i].is_none());
        let best =
            open.filter(|&i| share(i).is_finite()).max_by(|&a, &b| share(a).total_cmp(&share(b)));
        best.filter(|&best| share(best) > STEADIER_CONSTRAINT * share(row)).unwrap_or(row)
    }

    /// Gauss-Jordan elimination, after which `δ` and `w` can be read off.
    fn solve(
        mut self,
        weights: &Matrix<T, N, U1>,
    ) -> Result<(Substitution<T, N, N, M>, Substitution<T, M, N, M>), usize> {
        let (n, m) = self.unknowns.values.shape_generic();
        // Rounding that is left beside an unknown would make a state unknown too.
        let has_unknown = weights.iter().any(|weight| weight.is_zero());
        let share = if has_unknown { DIVISIBLE.get() } else { ACCUMULATED_ROUNDING.get() };
        for _ in 0..m.value() {
            let mut choice = (0, 0, -1.0);
            for i in (0..m.value()).filter(|&i| self.solved[i].is_none()) {
                let (variable, margin) = self.dominant(i, weights).ok_or(i)?;
                choice = if margin > choice.2 { (i, variable, margin) } else { choice };
            }
            let (variable, row) = (choice.1, self.steadiest(choice.0, choice.1, weights));
            self.solved[row] = Some(variable);
            for other in (0..m.value()).filter(|&other| other != row) {
                let ratio = self.coefficient(variable, other) / self.coefficient(variable, row);
                self.unknowns.subtract(ratio, (row, other), share);
                self.noise.subtract(ratio, (row, other), share);
                self.output.subtract(ratio, (row, other), share);
            }
        }
        Ok((self.read_off(n, 0), self.read_off(m, n.value())))
    }

    /// The `count` variables from `first` on.
    fn read_off<R: Size>(&self, count: R, first: usize) -> Substitution<T, R, N, M> {
        let (n, m) = self.unknowns.values.shape_generic();
        let row_of = |variable: usize| self.solved.iter().position(|&k| k == Some(variable));
        let mut result =
            Substitution { by_output: pool::zeros(count, m), by_free: pool::zeros(count, n) };
        let mut unsolved = (0..n.value() + m.value()).filter(|&k| row_of(k).is_none());
        let free = pool::tabulate(n, U1, |_, _| unsolved.next().unwrap_or(0));
        for k in 0..count.value() {
            let Some(row) = row_of(first + k) else {
                let slots = (0..n.value()).filter(|&t| free[t] == first + k);
                slots.for_each(|t| result.by_free[(k, t)] = T::one());
                continue;
            };
            let pivot = self.coefficient(first + k, row);
            for t in 0..n.value() {
                result.by_free[(k, t)] = -self.coefficient(free[t], row) / pivot;
            }
            for i in 0..m.value() {
                result.by_output[(k, i)] = self.output.values[(i, row)] / pivot;
            }
        }
        result
    }
}
