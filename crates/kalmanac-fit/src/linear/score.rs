//! The score of a linear model, which is the gradient of its log-likelihood: the filter runs
//! forwards, and its adjoint backwards.
//!
//! With `r` and `N` at the predicted state, `x̂` the smoothed mean and `P` the filtered covariance
//! that a model is applied to or gives, a step adds to the gradient:
//!
//! ```text
//! by b: r        by Q: (r rᵀ - N) / 2        by F: r x̂ᵀ - N F P
//! by c: u        by R: (u uᵀ - D) / 2        by H: u x̂ᵀ - Kᵀ (I - N⁺ P)
//! ```
//!
//! Here `N⁺` is that after the reading, and `u = S⁻¹ v - Kᵀ r⁺` has the covariance `D`.
//!
//! States with no prior are coefficients `δ` of a regression. The diffuse log-likelihood is then
//! the plain one at the estimate of `δ`, less `ln det(M) / 2` for its information `M`. The gradient
//! of that term is the sum of the `r rᵀ` and `r x̂ᵀ` terms of further series, which read only
//! zeros, and start from the columns of a root of `M⁻¹`. Each series is a row of the means here.

use kalmanac_core::backend::BeliefParts;
use kalmanac_core::nalgebra::{DMatrix, Dyn};
use kalmanac_core::{Error, LinearMotion, LinearSensor, Motion, Sensor};
use kalmanac_math::kernel::{self, Shared, plain, transposed};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_smooth::backend::{Adjoint, Gain, Terms};

use super::regression::Read;
use super::{Coefficients, Entries, Model, Problem, Regression};
use crate::Likelihood;
use crate::tolerance::{MOST_MAGNIFICATION, SEPARATE_COEFFICIENT};

type Dense = Scratch<f64, Dyn, Dyn>;

/// A log-likelihood and its gradient.
#[derive(Debug)]
pub struct Score {
    pub likelihood: Likelihood<f64>,
    /// The gradient with respect to each entry that was asked for: those of the prior, and then of
    /// each model.
    pub slopes: Vec<[Vec<f64>; 3]>,
    /// Whether the gradient keeps at least half its digits.
    pub has_digits: bool,
}

/// Of a filtered state, what the gradient by some columns of `F` and `H` needs.
struct Filtered {
    /// Those components of each series' mean.
    means: Dense,
    /// Those columns of the covariance.
    covariance: Dense,
}

/// What the forward pass keeps.
struct Forward {
    coefficients: Coefficients<f64>,
    /// The prior, and the state after each step.
    states: Vec<Filtered>,
    /// What each step read, if anything.
    updates: Vec<Option<Read<f64>>>,
}

impl Problem {
    /// The gradient by the `wanted` entries of the prior, and then of each model.
    ///
    /// # Errors
    /// If the filter fails, as it can after a diffuse start where [`Diffuse`](crate::Diffuse) does
    /// not.
    pub fn score(&self, wanted: &[Entries]) -> Result<Score, Error> {
        let columns = &columns(wanted);
        let mut forward = self.forward(columns)?;
        let is_separate = forward.estimate_coefficients();
        let Forward { coefficients: Coefficients { likelihood, .. }, states, updates } = forward;

        let mut sums = Vec::from_iter(wanted.iter().map(|entries| Sums::new(entries, columns)));
        let mut adjoint = Adjoint::zero(1 + self.unknown.len(), self.prior.size().0);
        let mut smoothed = states[self.steps.len()].means.clone();
        let mut turned: Option<(usize, Dense)> = None;
        for (k, step) in self.steps.iter().enumerate().rev() {
            if let Some(Read { gain, news, .. }) = &updates[k] {
                let terms = adjoint.before_reading(gain, news);
                sums[1 + step.sensor].add_reading(gain, &terms, (&smoothed, &states[k + 1]));
            }
            let Some(motion) = step.motion else { continue };
            let transition = self.models[motion].function.matrix();
            let Filtered { means, covariance } = &states[k];
            let moved = kernel::times_transpose(Shared, &kernel::transpose(covariance), transition);
            let pulled = kernel::product(Shared, &adjoint.curvature, transposed(&moved));
            sums[1 + motion].add_noise(&adjoint.gradient, &adjoint.curvature);

            let later = adjoint.gradient.clone();
            turned.take_if(|(known, _)| *known != motion);
            let (_, turned) = turned.get_or_insert_with(|| (motion, kernel::transpose(transition)));
            adjoint.before_motion(turned);
            smoothed = kernel::add_product(Shared, means, &adjoint.gradient, plain(covariance));
            sums[1 + motion].add_matrix(&later, &smoothed, |i, column| pulled[(i, column)]);
        }
        sums[0].add_noise(&adjoint.gradient, &adjoint.curvature);

        let slopes = Vec::from_iter(sums.into_iter().map(|it| it.slopes));
        // `N` overflows along a state that is certain, and would grow if it were not.
        let is_finite = slopes.iter().flatten().all(|slopes| kernel::all_finite(slopes));
        let has_digits = is_separate && is_finite && adjoint.magnification < MOST_MAGNIFICATION;
        Ok(Score { likelihood, slopes, has_digits })
    }

    /// About how many numbers [`score`](Self::score) keeps for the backward pass.
    pub fn memory(&self, wanted: &[Entries]) -> usize {
        let (rows, columns) = (1 + self.prior.size().0 + self.unknown.len(), columns(wanted).len());
        let outputs = self.steps.iter().map(|step| step.reading.value.nrows());
        outputs.map(|m| (rows + m) * (2 * m + columns + 1) + size_of::<Gain<f64>>()).sum()
    }

    fn forward(&self, columns: &[usize]) -> Result<Forward, Error> {
        let mut filter = Regression::new(&self.prior, &self.unknown, 0);
        let mut states = vec![Filtered::of(&filter, columns)];
        let mut updates = Vec::with_capacity(self.steps.len());
        let (mut motions, mut sensors) = (Latest(None), Latest(None));
        for (k, step) in self.steps.iter().enumerate() {
            if let Some(at) = step.motion {
                let motion = motions.get(at, || Ok(self.models[at].motion()))?;
                filter.predict(motion).map_err(|error| error.at_step(k))?;
            }
            let sensor = sensors.get(step.sensor, || self.models[step.sensor].sensor())?;
            updates
                .push(filter.update(sensor, &step.reading, &[]).map_err(|error| error.at_step(k))?);
            states.push(Filtered::of(&filter, columns));
        }
        Ok(Forward { coefficients: filter.coefficients, states, updates })
    }
}

/// The columns in which some matrix has a `wanted` entry, in order.
fn columns(wanted: &[Entries]) -> Vec<usize> {
    let all = wanted.iter().flat_map(|[matrix, ..]| matrix).map(|&(_, column)| column);
    std::collections::BTreeSet::from_iter(all).into_iter().collect()
}

/// The model that was last used, and its place in the list.
struct Latest<A>(Option<(usize, A)>);

impl<A> Latest<A> {
    fn get(&mut self, at: usize, make: impl FnOnce() -> Result<A, Error>) -> Result<&A, Error> {
        let known = self.0.take().filter(|(known, _)| *known == at);
        Ok(&self.0.insert(known.map_or_else(|| make().map(|made| (at, made)), Ok)?).1)
    }
}

impl Model {
    fn motion(&self) -> LinearMotion<f64, Dyn> {
        Motion::new(self.function.clone(), self.noise.clone())
    }

    fn sensor(&self) -> Result<LinearSensor<f64, Dyn, Dyn>, Error> {
        let sensor = Sensor::new(self.function.clone(), self.noise.clone());
        self.angles.components().try_fold(sensor, Sensor::with_angle)
    }
}

impl Filtered {
    fn of(filter: &Regression<f64, Dyn>, columns: &[usize]) -> Self {
        let (belief, slopes) = (&filter.belief, &filter.coefficients.slopes);
        let (whole, count) = (belief.uncertainty(), Dyn(columns.len()));
        let mean = |row: usize, j: usize| match row {
            0 => belief.mean()[columns[j]],
            _ => slopes[(row - 1, columns[j])],
        };
        let mut covariance = pool::stale(belief.size(), count);
        for (j, &column) in columns.iter().enumerate() {
            covariance.set_column(j, &whole.column(column));
        }
        Self { means: pool::tabulate(Dyn(1 + slopes.nrows()), count, mean), covariance }
    }
}

impl Forward {
    /// Recombines the rows of the means, so that the first is the series at the estimate of `δ`,
    /// and the others are those for the columns of a root of its covariance. Returns whether that
    /// leaves them half their digits.
    fn estimate_coefficients(&mut self) -> bool {
        let (coefficients, d) = (&mut self.coefficients, self.states[0].means.nrows() - 1);
        if d == 0 {
            return true;
        }
        let split = coefficients.evidence.split(SEPARATE_COEFFICIENT);
        let (estimate, root) = (split.solution(), split.root());
        let mixture = pool::tabulate(Dyn(1 + d), Dyn(1 + d), |row, from| match (row, from) {
            (_, 0) => f64::from(row == 0),
            (0, _) => estimate[from - 1],
            _ => root[(from - 1, row - 1)],
        });
        let means = self.states.iter_mut().map(|state| &mut state.means);
        for rows in means.chain(self.updates.iter_mut().flatten().map(|read| &mut read.news)) {
            *rows = kernel::product(Shared, &mixture, plain(rows));
        }
        let integral = Likelihood::of(split.log_integral(), 0);
        coefficients.likelihood = coefficients.likelihood.and(integral);
        split.is_full() && coefficients.magnification() < MOST_MAGNIFICATION
    }
}

/// The gradient so far by the wanted `entries` of one model.
struct Sums<'a> {
    entries: &'a Entries,
    /// The columns that the forward pass kept.
    columns: &'a [usize],
    slopes: [Vec<f64>; 3],
}

impl<'a> Sums<'a> {
    fn new(entries: &'a Entries, columns: &'a [usize]) -> Self {
        Self { entries, columns, slopes: entries.each_ref().map(|it| vec![0.0; it.len()]) }
    }

    /// Adds the terms by the offset and by the noise, given `r` and `N`, or `u` and `D`.
    fn add_noise(&mut self, gradient: &DMatrix<f64>, curvature: &DMatrix<f64>) {
        let ([_, offsets, variances], [_, by_offset, by_noise]) = (self.entries, &mut self.slopes);
        by_offset.iter_mut().zip(offsets).for_each(|(sum, &(i, _))| *sum += gradient[(0, i)]);
        for (sum, &(i, j)) in by_noise.iter_mut().zip(variances) {
            *sum += 0.5 * (gradient.column(i).dot(&gradient.column(j)) - curvature[(i, j)]);
        }
    }

    /// Adds `gradient x̂ᵀ` to the terms by the matrix, and takes `rest` off. That and `x̂` are by
    /// the places of the columns that were kept.
    fn add_matrix(
        &mut self,
        gradient: &DMatrix<f64>,
        smoothed: &DMatrix<f64>,
        rest: impl Fn(usize, usize) -> f64,
    ) {
        for (sum, &(i, j)) in self.slopes[0].iter_mut().zip(&self.entries[0]) {
            let place = self.columns.partition_point(|&column| column < j);
            *sum += gradient.column(i).dot(&smoothed.column(place)) - rest(i, place);
        }
    }

    /// Adds the terms of a reading, given the `smoothed` means and the filtered state after it.
    fn add_reading(
        &mut self,
        gain: &Gain<f64>,
        Terms { surprise, pulled, covariance }: &Terms<f64>,
        (smoothed, filtered): (&DMatrix<f64>, &Filtered),
    ) {
        if self.entries.iter().all(Vec::is_empty) {
            return;
        }
        let whitening = gain.whiten(pool::diagonal(Dyn(surprise.ncols()), |_| 1.0));
        let gradient = kernel::product(Shared, surprise, transposed(&whitening));
        let half = kernel::product(Shared, &whitening, plain(covariance));
        self.add_noise(
            &gradient,
            &kernel::add_symmetric(Shared, None, &half, transposed(&whitening)),
        );

        let size = (Dyn(surprise.ncols()), Dyn(self.columns.len()));
        let own = pool::tabulate(size.0, size.1, |i, j| gain.explained[(self.columns[j], i)]);
        let left = kernel::subtract_product(
            Shared,
            &own,
            &kernel::transpose(pulled),
            plain(&filtered.covariance),
        );
        let rest = kernel::product(Shared, &whitening, plain(&left));
        self.add_matrix(&gradient, smoothed, |i, place| rest[(i, place)]);
    }
}
