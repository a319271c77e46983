//! The backward pass of the augmented filter. It smooths by substituting each step's coordinates
//! `[z; δ]` into those of the step before.
//!
//! A *row* is one variable of an [`Augmented`]: a state, or a coordinate of the step before.

use kalmanac_core::backend::{
    BeliefParts, Change, Remainder, check, coordinates, likeliest_offset, reset_back, unknown,
};
use kalmanac_core::nalgebra::{DMatrix, Dyn, U1};
use kalmanac_core::{Belief, Error, Form, Space};
use kalmanac_math::evidence::InformationArray;
use kalmanac_math::kernel::{self, Shared, plain, transposed};
use kalmanac_math::pool::{self, Pooled, Scratch, corner, resized};
use kalmanac_math::tolerance::{ACCUMULATED_ROUNDING, DIVISIBLE, negligible};
use kalmanac_math::{Float, Size};

use super::Augmented;
use crate::adjoint::Adjoint;
use crate::tolerance::{DROPPED_PIVOT, MAGNIFIED_ROUNDING};

/// The smoothed distribution of some variables: `mean + root e + reach δ`, where `e` is standard
/// normal and `δ` are the coefficients that even the last reading left undetermined.
#[derive(Clone, Debug)]
pub struct Hindsight<T: Float> {
    mean: Scratch<T, Dyn>,
    root: Scratch<T, Dyn, Dyn>,
    reach: Scratch<T, Dyn, Dyn>,
    evidence: InformationArray<T, Dyn>,
}

/// `[A B]`.
fn beside<T: Float>(a: &DMatrix<T>, b: &DMatrix<T>) -> Scratch<T, Dyn, Dyn> {
    pool::tabulate(Dyn(a.nrows()), Dyn(a.ncols() + b.ncols()), |i, j| {
        if j < a.ncols() { a[(i, j)] } else { b[(i, j - a.ncols())] }
    })
}

impl<T: Float> Hindsight<T> {
    /// `offset + slope self + uncertainty e`, with `e` independent of it.
    fn mapped(
        &self,
        offset: &Scratch<T, Dyn>,
        slope: &DMatrix<T>,
        uncertainty: &DMatrix<T>,
    ) -> Self {
        Self {
            mean: kernel::add_product(Shared, offset, slope, plain(&self.mean)),
            root: beside(&kernel::product(Shared, slope, plain(&self.root)), uncertainty),
            reach: kernel::product(Shared, slope, plain(&self.reach)),
            evidence: self.evidence.clone(),
        }
    }

    /// `count` of the variables from `first` on, with a triangular root.
    fn part(&self, first: usize, count: usize) -> Self {
        let rows = |matrix: &DMatrix<T>| Pooled(matrix.rows(first, count).into_owned());
        Self {
            mean: Pooled(self.mean.rows(first, count).into_owned()),
            root: kernel::triangular(rows(&self.root)),
            reach: rows(&self.reach),
            evidence: self.evidence.clone(),
        }
    }

    /// The coordinates of the step before, which are the variables after the `n` states.
    pub fn earlier(&self, n: usize) -> Self {
        self.part(n, self.mean.nrows() - n)
    }

    /// One draw of the variables, which then have no uncertainty.
    ///
    /// # Errors
    /// [`Error::NoInformation`] if a coefficient moves one of them, as it does only while some
    /// coefficient is undetermined.
    pub fn drawn(&self, mut normal: impl FnMut() -> T) -> Result<Self, Error> {
        let rows = Dyn(self.mean.nrows());
        let is_moved = |&i: &usize| self.reach.row(i).iter().any(|&entry| entry != T::zero());
        if let Some(moved) = (0..rows.0).find(is_moved) {
            let split = self.evidence.split(DIVISIBLE.get());
            return Err(unknown(split.first_free(&self.reach, &self.root).unwrap_or(moved)));
        }
        let root = kernel::triangular(self.root.clone());
        let standard = pool::tabulate(rows, U1, |_, _| normal());
        Ok(Self {
            mean: kernel::add_product(Shared, &self.mean, &root, plain(&standard)),
            root: pool::zeros(rows, rows),
            reach: pool::zeros(rows, Dyn(0)),
            evidence: InformationArray::none(Dyn(0)),
        })
    }

    /// The smoothed offset of the states from the mean that they were measured from. The states are
    /// the first `size` variables.
    pub fn mean<N: Size>(&self, size: N) -> Scratch<T, N> {
        corner(&self.mean, size, U1)
    }

    /// The smoothed states, as a change to a belief: their offset from the mean that they were
    /// measured from, and their uncertainty in the form `F`.
    pub fn states<N: Size, F: Form>(&self, size: N) -> Result<Change<T, N, F>, Error> {
        let Self { mean, root, reach, evidence } = self.part(0, size.value());
        let variances = kernel::row_squares(&root);
        check::finite("the smoothed covariance", variances.as_slice())?;
        let mut change = match reach.ncols() {
            0 => Change::to(F::store(Remainder { matrix: resized(&root), factored: true })?),
            _ => F::of_evidence(&evidence, &resized::<_, _, _, N, Dyn>(&reach).0, resized(&root))?,
        };
        let shift = |i: usize| change.shift.as_ref().map_or(T::zero(), |shift| shift[i]);
        change.shift = Some(pool::tabulate(size, U1, |i, _| mean[i] + shift(i)));
        Ok(change)
    }

    /// The `n` smoothed states in new coordinates, which can represent undetermined directions.
    pub fn coordinates(&self, n: usize) -> Result<Augmented<T>, Error> {
        let Self { mean, root, reach, evidence } = self.part(0, n);
        Augmented { offset: mean, evidence, ..Augmented::new(root, reach) }.checked()
    }

    /// The lag-one covariance of the states of `earlier` with the `size` states here. The variables
    /// after those states must be the coordinates of `earlier`. The result is infinite while some
    /// coefficient is undetermined.
    pub fn lag_one<N: Size>(&self, earlier: &Augmented<T>, size: N) -> Scratch<T, N, N> {
        let (n, m) = (earlier.states, size.value());
        if self.reach.ncols() > 0 {
            return pool::filled(N::from_usize(n), size, T::of(f64::INFINITY));
        }
        let coordinates = self.root.rows(m, self.root.nrows() - m).into_owned();
        let slope = earlier.by_coordinates().rows(0, n).into_owned();
        let before = kernel::product(Shared, &slope, plain(&coordinates));
        resized(&kernel::product(Shared, &before, transposed(&self.root.rows(0, m).into_owned())).0)
    }
}

impl<T: Float> Augmented<T> {
    /// The Jacobian of every row with respect to the coordinates `[z; δ]` of the states.
    fn by_coordinates(&self) -> Scratch<T, Dyn, Dyn> {
        beside(&corner(&self.factor, Dyn(self.factor.nrows()), Dyn(self.states)).0, &self.reach)
    }

    /// The smoothed rows at the last step, where no reading is to come.
    pub fn at_last(&self) -> Hindsight<T> {
        let mut last = self.clone();
        // Coefficients that are not determined stay apart.
        let _ = last.absorb(&self.evidence.split(DIVISIBLE.get()));
        let Self { offset: mean, factor: root, reach, evidence, .. } = last;
        Hindsight { mean, root, reach, evidence }
    }

    /// The smoothed rows, given the smoothed `coordinates` of the states.
    pub fn given_coordinates(&self, coordinates: &Hindsight<T>) -> Hindsight<T> {
        let (n, rows) = (self.states, self.factor.nrows());
        let rest = self.factor.columns(n, rows - n).into_owned();
        coordinates.mapped(&self.offset, &self.by_coordinates(), &rest)
    }

    /// The smoothed rows, given the `adjoint` of the later readings. Given those readings, `z` has
    /// the mean `Lᵀ r` and the covariance `I - Lᵀ N L`. There must be no coefficients.
    pub fn given_adjoint(&self, adjoint: &Adjoint<T>) -> Hindsight<T> {
        let (n, factor) = (Dyn(self.states), self.factor::<Dyn>());
        let (turned, identity) = (kernel::transpose(&factor), pool::diagonal(n, |_| T::one()));
        let pulled = kernel::product(Shared, &adjoint.curvature, plain(&factor));
        let covariance = kernel::subtract_symmetric(Shared, &identity, &turned, plain(&pulled));
        self.given_coordinates(&Hindsight {
            mean: resized(&kernel::product(Shared, &turned, transposed(&adjoint.gradient)).0),
            root: kernel::pivoted_cholesky(&covariance, |_| T::one()),
            reach: pool::zeros(n, Dyn(0)),
            evidence: InformationArray::none(Dyn(0)),
        })
    }

    /// The smoothed rows of a prediction whose mean was `predicted`, given only the `smoothed`
    /// belief.
    ///
    /// This is the step of Rauch, Tung and Striebel, and has to divide by the predicted covariance.
    pub fn given_belief<X: Space, F: Form>(
        &self,
        predicted: &X::Point<T>,
        smoothed: &Belief<T, X, F>,
    ) -> Result<Hindsight<T>, Error> {
        let prediction = (predicted, &self.factor().0);
        let surprise = likeliest_offset::<T, X>(prediction, smoothed.angles(), smoothed.mean());
        let mut states = Self::of(smoothed)?;
        if !X::FLAT {
            states.transport(&reset_back::<T, X>(predicted, surprise.as_slice()));
        }
        let mut states = states.at_last().part(0, self.states);
        (0..self.states).for_each(|i| states.mean[i] += surprise[i] - self.offset[i]);
        self.given_states(&states, coordinates::<T, X>(smoothed.mean()).as_slice(), F::FACTORED)
    }

    /// The smoothed rows, given that the state is exactly `surprise` from the prediction, at a
    /// point with these `coordinates`. `factored` says whether the form holds a square root.
    pub fn given_state(
        &self,
        surprise: &[T],
        coordinates: &[T],
        factored: bool,
    ) -> Result<Hindsight<T>, Error> {
        let n = Dyn(self.states);
        let states = Hindsight {
            mean: pool::tabulate(n, U1, |i, _| surprise[i] - self.offset[i]),
            root: pool::zeros(n, n),
            reach: pool::zeros(n, Dyn(0)),
            evidence: InformationArray::none(Dyn(0)),
        };
        self.given_states(&states, coordinates, factored)
    }

    fn given_states(
        &self,
        states: &Hindsight<T>,
        coordinates: &[T],
        factored: bool,
    ) -> Result<Hindsight<T>, Error> {
        if self.has_coefficients() || states.reach.ncols() > 0 {
            return self.given_through_evidence(states);
        }
        Ok(self.given_by_division(states, coordinates, factored))
    }

    /// With coefficients, the states are `L z + D δ`, and the evidence says what that leaves free.
    fn given_through_evidence(&self, states: &Hindsight<T>) -> Result<Hindsight<T>, Error> {
        let (n, rows) = (Dyn(self.states), Dyn(self.factor.nrows()));
        let reach = corner(&self.reach, n, self.evidence.size());
        let image = self.evidence.image(&reach, &self.factor::<Dyn>()).map_err(|component| {
            Error::Singular { quantity: "the predicted covariance", component }
        })?;
        let (mut offset, gain, uncertainty) =
            image.backwards(&corner(&self.factor, rows, n).0, &self.reach).map_err(unknown)?;
        offset.0 += &self.offset.0;
        let rest = self.factor.columns(n.0, rows.0 - n.0).into_owned();
        Ok(states.mapped(&offset, &gain, &beside(&uncertainty, &rest)))
    }

    /// Finds the smoothed rows from `z = L⁻¹ (x - m)`, pivoting on the state that adds most
    /// variance to those before it.
    ///
    /// Dividing magnifies the rounding of the smoothed state, whose mean has these `coordinates`.
    /// So where `z` differs from its prior by no more than that rounding, the prior stands. In a
    /// direction of relative deviation `σ` that loses at most the lesser of `σ` and `ε / σ`.
    fn given_by_division(
        &self,
        states: &Hindsight<T>,
        coordinates: &[T],
        factored: bool,
    ) -> Hindsight<T> {
        let (n, rows) = (Dyn(self.states), Dyn(self.factor.nrows()));
        let share = if factored { DIVISIBLE.get() } else { ACCUMULATED_ROUNDING.get::<T>().sqrt() };
        let rows_of_root = InformationArray::centred(self.factor::<Dyn>());
        let (mut sizes, mut variances) =
            (rows_of_root.weights(), kernel::row_squares(&self.factor));
        for (i, &scale) in self.belief_scales.iter().flat_map(|it| it.iter()).enumerate() {
            (sizes[i], variances[i]) = (sizes[i].max(kernel::root(scale)), variances[i].max(scale));
        }
        // A deviation can also be lost in the rounding of its mean, or as its square underflows.
        let least = T::of(T::MIN_POSITIVE / T::EPSILON).sqrt();
        for (size, coordinate) in sizes.iter_mut().zip(coordinates) {
            *size += (coordinate.abs() * ACCUMULATED_ROUNDING.get() + least) / share;
        }
        let split = rows_of_root.split_beside(sizes, share);
        let (rank, place) = (Dyn(split.rank), |i: usize| split.order.get(i).copied().unwrap_or(i));
        let sorted =
            kernel::triangular(pool::tabulate(rows, rows, |i, j| self.factor[(place(i), j)]));
        let identity = pool::diagonal(rank, |_| T::one());
        let inverse = kernel::divide_by_root(&identity, &corner(&sorted, rank, rank).0);
        let whiten = pool::tabulate(rank, n, |i, k| {
            (0..rank.0).find(|&j| place(j) == k).map_or(T::zero(), |j| inverse[(i, j)])
        });

        // The rounding of each coordinate's mean, and the root of that of its variance.
        let magnified = |variance: &dyn Fn(usize) -> T| {
            let squares = kernel::weighted_squares(Shared, &whiten, variance);
            pool::tabulate(rank, U1, |i, _| kernel::root(squares[i]))
        };
        let of_mean = magnified(&|k| coordinates[k].powi(2) + states.mean[k].powi(2));
        let (of_spread, rounding) = (magnified(&|k| variances[k]), negligible::<T>(n.0));

        let mut mean = kernel::product(Shared, &whiten, plain(&states.mean));
        kernel::drop_cancelled(&mut mean, &of_mean, rounding);
        let mut root = kernel::triangular(kernel::product(Shared, &whiten, plain(&states.root)));
        let covariance = kernel::gram(Shared, None, &root);
        let is_rounding = |i: usize, j: usize, size: T| {
            let scales = match factored {
                true => of_spread[i] + of_spread[j],
                false if i == j => of_spread[i] * of_spread[i] * DROPPED_PIVOT.get(),
                false => of_spread[i] * of_spread[j],
            };
            (covariance[(i, j)] - identity[(i, j)]).abs() < scales * rounding * size
        };
        let is_blind =
            |i: usize| of_spread[i] > MAGNIFIED_ROUNDING.get() && is_rounding(i, i, T::one());
        if (0..rank.0).any(is_blind) {
            let deviation =
                |i: usize| if is_blind(i) { T::one() } else { kernel::root(covariance[(i, i)]) };
            let sifted = pool::tabulate(rank, rank, |i, j| {
                let stands =
                    (is_blind(i) || is_blind(j)) && is_rounding(i, j, deviation(i) * deviation(j));
                if stands { identity[(i, j)] } else { covariance[(i, j)] }
            });
            root = kernel::cholesky(Shared, &sifted);
        }

        let back = |i: usize| (0..rows.0).find(|&j| place(j) == i).unwrap_or(i);
        let factor = pool::tabulate(rows, rows, |i, j| sorted[(back(i), j)]);
        let standard = Hindsight { mean, root, reach: pool::zeros(rank, Dyn(0)), ..states.clone() };
        let rest = factor.columns(rank.0, rows.0 - rank.0).into_owned();
        standard.mapped(&self.offset, &corner(&factor, rows, rank).0, &rest)
    }
}
