//! The gradient of the log-likelihood, including at an *edge*: a boundary of the valid parameters,
//! such as a variance of zero.
//!
//! The likelihood is smooth in a variance at zero, but the square root of that variance is not, and
//! a pivot or a row that is zero gets skipped with its derivative. Dual numbers can therefore fail
//! at isolated values, in a filter or in the making of a model. There the gradient is the limit of
//! those nearby. The adjoint of a linear model, in `linear/`, takes no root and needs no limit.
//!
//! Each doubtful derivative is extrapolated from gradients at nearby points, and then checked
//! against finite differences of the likelihood. Steps are sized by their effect: one is *felt* if
//! it changes the log-likelihood by far more than rounding, while curvature still matters little.

use kalmanac_core::Error;

use crate::likelihood::{Outliers, partials, value};
use crate::linear::Route;
use crate::search::{Sloped, line};
use crate::tolerance::{
    ALL_BUT_ZERO, BENT_BY_A_RANK, CHECKING_ROUNDINGS, CHECKING_SLACK, CHECKING_STEP,
    CONTRADICTING_ERRORS, CONTRADICTING_SHARE, DIFFERENCE_SLACK, EXACT_LIMIT, FELT_GAIN,
    FELT_SHARE, IDLE_GAIN, IDLE_SHORTENING, LIMIT_IS_ROUNDING, ONE_SIDED_SLACK, ROUGH_LIMIT,
    SETTLED_DIFFERENCES, SETTLED_LIMIT, SMOOTH_DECAY, TABLE_ERRORS, UNFELT, VAST_STEP,
};
use crate::{Family, Likelihood};

/// How often a step towards an edge is halved.
const HALVINGS: i32 = 16;

/// The log-likelihood of independent `series`, and its exact gradient with respect to `parameters`.
///
/// For a linear model under `Kf` or `Ekf` it costs a few likelihoods, however many parameters there
/// are. Any other model runs on dual numbers, once for every four parameters.
///
/// At a boundary, such as a variance of zero or a correlation of one, the gradient is the limit
/// from the side where the model is valid. That is accurate to 10⁻⁶ or better. On dual numbers it
/// costs about ten gradients, and about forty likelihoods for each such parameter.
///
/// # Errors
/// Any error of the family, or if a parameter or the result is not finite.
pub fn gradient<'s, A: Family<Series: 's>>(
    family: &A,
    parameters: &[f64],
    series: impl IntoIterator<Item = &'s A::Series>,
) -> Result<(Likelihood<f64>, Vec<f64>), Error> {
    let (series, all) = (&Vec::from_iter(series), &Vec::from_iter(0..parameters.len()));
    let plain = &|at: &[f64]| value(family, at, series);
    let sloped = |at: &[f64], route| partials(family, at, all, series, Outliers::Gaps, route);

    let direct = sloped(parameters, None);
    let route = direct.as_ref().ok().and_then(|direct| direct.1);
    let (is_by_adjoint, direct) = (route == Some(Route::Adjoint), direct.map(|direct| direct.0));
    let dual = &|at: &[f64]| Ok(sloped(at, route)?.0);
    let likelihood = direct.as_ref().map_or_else(|_| plain(parameters), |direct| Ok(direct.0))?;
    let around = Around { plain, dual, parameters, likelihood };
    let doubtful = direct
        .as_ref()
        .map_or_else(|_| all.clone(), |direct| around.doubtful(&direct.1, is_by_adjoint));
    let mut inwards = vec![0.0; all.len()];
    let (mut unfelt, mut pinned) = (Vec::new(), Vec::new());
    for &i in &doubtful {
        match around.inwards(i) {
            Some(step) => inwards[i] = step,
            None if around.is_unfelt(i) => unfelt.push(i),
            None => pinned.push(i),
        }
    }
    if let Some(stuck) = around.first_unproven(&pinned, &inwards) {
        return Err(direct.err().unwrap_or(no_derivative(stuck)));
    }
    let limits = |steps: Vec<f64>| {
        if steps.iter().all(|&step| step == 0.0) {
            return direct.clone().map(|direct| direct.1);
        }
        let direct = direct.as_ref().ok().map(|direct| &direct.1[..]);
        let line = around.together(steps.clone());
        let limits = around.limit(&line, direct)?;
        let confirmed = |(i, limit): (usize, Result<f64, Error>)| {
            // Moving the others can make the likelihood jump, and so change a sound slope.
            let is_changed = direct.zip(limit.as_ref().ok()).is_some_and(|(direct, limit)| {
                (direct[i] - limit).abs() > ROUGH_LIMIT * direct[i].abs()
            });
            let own = (is_changed && !doubtful.contains(&i)).then(|| around.inwards(i)).flatten();
            let step = own.unwrap_or(steps[i]);
            around
                .confirmed(i, step, limit, || own.is_none() && around.holds_inside(i, step, &line))
        };
        limits.into_iter().enumerate().map(confirmed).collect()
    };
    let mut slopes = limits(inwards.clone()).or_else(|failure| {
        // A parameter that affects the readings only through rounding error gets a step that spoils
        // every limit. Try again with no step in such parameters.
        let is_idle = |&i: &usize| inwards[i] != 0.0 && around.is_idle(i, inwards[i]);
        let idle = Vec::from_iter(all.iter().copied().filter(is_idle));
        let step = |&i: &usize| if idle.contains(&i) { 0.0 } else { inwards[i] };
        let slopes = limits(all.iter().map(step).collect()).map_err(|_| failure)?;
        unfelt.extend(idle);
        Ok::<_, Error>(slopes)
    })?;
    unfelt.into_iter().for_each(|i| slopes[i] = 0.0);
    Ok((likelihood, slopes))
}

/// The likelihood near `parameters`, on plain numbers and on dual ones.
struct Around<'a> {
    plain: &'a dyn Fn(&[f64]) -> Result<Likelihood<f64>, Error>,
    dual: &'a dyn Fn(&[f64]) -> Result<Sloped, Error>,
    parameters: &'a [f64],
    likelihood: Likelihood<f64>,
}

impl Around<'_> {
    /// A change in the log-likelihood that is far above rounding, but too small for curvature to
    /// matter much. Steps are measured by it, so that the parameters' units do not matter.
    fn felt(&self) -> f64 {
        FELT_GAIN + FELT_SHARE * self.likelihood.log().abs()
    }

    /// A change that may be only rounding.
    fn unfelt(&self) -> f64 {
        self.felt() / UNFELT
    }

    /// The most that rounding changes it by.
    fn rounding(&self) -> f64 {
        let size = self.likelihood.log().abs() + self.likelihood.readings() as f64;
        CHECKING_ROUNDINGS * f64::EPSILON * size
    }

    fn moved(&self, step: impl Fn(usize) -> f64) -> Vec<f64> {
        self.parameters.iter().enumerate().map(|(i, parameter)| parameter + step(i)).collect()
    }

    /// The change in log-likelihood, if the step makes a model of the same readings.
    fn change(&self, step: impl Fn(usize) -> f64) -> Option<f64> {
        let there = (self.plain)(&self.moved(step)).ok()?;
        (there.readings() == self.likelihood.readings())
            .then(|| there.log() - self.likelihood.log())
    }

    fn change_of(&self, i: usize, step: f64) -> Option<f64> {
        self.change(|j| if i == j { step } else { 0.0 })
    }

    /// The parameters that may be at an edge: those so near zero that doubling them hardly changes
    /// the likelihood, and those whose `slopes` a central difference does not confirm. One
    /// difference along all of them at once usually clears them all.
    ///
    /// The adjoint is valid at an edge. If the slopes come from it, only a square root of zero in
    /// building the model can have spoilt them.
    fn doubtful(&self, slopes: &[f64], is_by_adjoint: bool) -> Vec<usize> {
        let p = self.parameters;
        let is_unfelt = |change: f64| change.abs() < self.felt() / ALL_BUT_ZERO;
        let is_zero = |i: usize| {
            p[i] == 0.0
                || is_unfelt(p[i] * slopes[i]) && self.change_of(i, p[i]).is_some_and(is_unfelt)
        };
        let is_borne_out = |chosen: &dyn Fn(usize) -> bool| {
            // In uneven shares, so that errors do not cancel.
            let step = |i: usize| {
                if chosen(i) { CHECKING_STEP * p[i] / (i as f64 + 2.0).sqrt() } else { 0.0 }
            };
            let terms = || (0..p.len()).map(|i| slopes[i] * step(i));
            let slack = CHECKING_SLACK * terms().map(f64::abs).sum::<f64>() + self.rounding();
            self.change(step).zip(self.change(|i| -step(i))).is_some_and(|(ahead, behind)| {
                ((ahead - behind) / 2.0 - terms().sum::<f64>()).abs() <= slack
            })
        };
        let all_clear = is_borne_out(&|_| true);
        if all_clear && is_by_adjoint && self.bears_out_at_zero(slopes) {
            return Vec::new();
        }
        (0..p.len()).filter(|&i| is_zero(i) || !all_clear && !is_borne_out(&|j| i == j)).collect()
    }

    /// Whether one-sided differences bear out the `slopes` of all the parameters that are zero.
    fn bears_out_at_zero(&self, slopes: &[f64]) -> bool {
        let chosen = |i: usize| self.parameters[i] == 0.0;
        if (0..slopes.len()).any(|i| chosen(i) && slopes[i] == 0.0) {
            return false;
        }
        let gain = |i: usize| if chosen(i) { self.unfelt() / (i as f64 + 2.0).sqrt() } else { 0.0 };
        let step = |i: usize| if chosen(i) { gain(i) / slopes[i].abs() } else { 0.0 };
        let (promised, size) = (0..slopes.len())
            .fold((0.0, 0.0), |(sum, size), i| (sum + slopes[i] * step(i), size + gain(i)));
        // Richardson's extrapolation of the two leaves out the curvature.
        size == 0.0
            || self.change(step).zip(self.change(|i| step(i) / 2.0)).is_some_and(|(whole, half)| {
                (4.0 * half - whole - promised).abs() <= ONE_SIDED_SLACK * size + self.rounding()
            })
    }

    /// A step in parameter `i` that the likelihood just feels, to a side where there is a model.
    /// It is a power of two, so adding it rounds nothing.
    fn inwards(&self, i: usize) -> Option<f64> {
        let outwards = if self.parameters[i] < 0.0 { -1.0 } else { 1.0 };
        let step_to = |side: f64| {
            let size = |length: f64| self.change_of(i, side * length).map(f64::abs);
            let length =
                line::reach(1.0, |length| size(length).is_some_and(|size| size < self.felt()))?;
            // Otherwise it was the end of the model that cut the step short.
            let whole = size(length).filter(|&size| size > self.unfelt())?;
            // A step so vast that only its rounding is felt does not shrink smoothly.
            let (half, quarter) = (size(length / 2.0)?, size(length / 4.0)?);
            let is_smooth = quarter < half
                && half < whole
                && (whole * quarter / half / half).ln().abs() < SMOOTH_DECAY;
            (is_smooth || length < VAST_STEP * self.parameters[i].abs().max(1.0))
                .then_some(side * length)
        };
        step_to(outwards).or_else(|| step_to(-outwards))
    }

    /// Whether the likelihood does not feel parameter `i` until far out, where it took this `step`.
    fn is_idle(&self, i: usize, step: f64) -> bool {
        let size = |step: f64| self.change_of(i, step).map(f64::abs);
        self.is_unfelt(i)
            || size(step / IDLE_SHORTENING).zip(size(step)).is_some_and(|(a, b)| a < IDLE_GAIN * b)
    }

    /// Whether parameter `i` leaves the likelihood as it is, to rounding, over steps of a usual
    /// size.
    fn is_unfelt(&self, i: usize) -> bool {
        let steps = [1e-6, -1e-6, 1e-3, -1e-3].into_iter();
        let changes = steps.filter_map(|step| self.change_of(i, step)).map(f64::abs);
        changes.reduce(f64::max).is_some_and(|most| most <= self.unfelt())
    }

    /// The first of the `pinned` parameters whose derivative no difference confirms, even once the
    /// others have moved `inwards`. A parameter is pinned if it cannot move by itself, as a
    /// covariance cannot beside a variance of zero.
    fn first_unproven(&self, pinned: &[usize], inwards: &[f64]) -> Option<usize> {
        let (first, parameters) = (*pinned.first()?, &self.moved(|i| inwards[i]));
        let Ok((likelihood, slopes)) = (self.dual)(parameters) else { return Some(first) };
        let inside = Around { parameters, likelihood, ..*self };
        pinned.iter().copied().find(|&i| match inside.inwards(i) {
            Some(step) => inside.confirmed(i, step, Ok(slopes[i]), || false) != Ok(slopes[i]),
            None => true,
        })
    }

    /// The steps, shortened until the likelihood just feels them all at once.
    fn together(&self, mut steps: Vec<f64>) -> Vec<f64> {
        let most = 4.0 * self.felt() * steps.len() as f64;
        for _ in 0..20 {
            if self.change(|i| steps[i]).is_none_or(|change| change.abs() < most) {
                break;
            }
            steps.iter_mut().for_each(|step| *step /= 4.0);
        }
        steps
    }

    /// The gradients at `16 step`, `8 step`, …, extrapolated to no step by Richardson's table. Each
    /// component takes the entry that differs least from those it was made of, as in Ridders'
    /// method. It keeps its `direct` value if that agrees. The outer error is the model's, if it
    /// has no gradient nearby either.
    fn limit(
        &self,
        step: &[f64],
        direct: Option<&[f64]>,
    ) -> Result<Vec<Result<f64, Error>>, Error> {
        let n = step.len();
        let mut columns = vec![Extrapolation::default(); n];
        let mut failure = None;
        for share in (-4..HALVINGS).map(|halvings| 0.5f64.powi(halvings)) {
            match (self.dual)(&self.moved(|i| share * step[i])) {
                Ok((there, slopes)) if there.readings() == self.likelihood.readings() => {
                    columns.iter_mut().zip(slopes).for_each(|(column, slope)| column.push(slope));
                }
                other => {
                    columns.iter_mut().for_each(|column| column.row.clear());
                    failure = other.err();
                }
            }
            if columns.iter().all(|column| column.error() <= EXACT_LIMIT * column.size()) {
                break;
            }
        }
        if let Some(failure) = failure.take_if(|_| columns.iter().all(|c| c.best.is_none())) {
            return Err(failure);
        }
        // An infinite derivative, such as that of a square root at zero, does not settle at all.
        let felt = (0..n).map(|i| columns[i].size() * step[i].abs()).fold(0.0, f64::max);
        let settled = |(row, column): (usize, &Extrapolation)| {
            let is_within = |error: f64, share: f64| error * step[row].abs() <= share * felt;
            match (column.best, direct.map(|direct| direct[row])) {
                (Some((limit, error)), Some(direct))
                    if is_within(error, ROUGH_LIMIT)
                        && (direct - limit).abs() <= TABLE_ERRORS * error =>
                {
                    Ok(direct)
                }
                (Some((limit, error)), _) if is_within(error, SETTLED_LIMIT) => Ok(limit),
                _ => Err(failure.clone().unwrap_or(no_derivative(row))),
            }
        };
        Ok(columns.iter().enumerate().map(settled).collect())
    }

    /// Checks the `limit` of derivative `i` against finite differences of the likelihood along
    /// `step`, and returns the one to trust.
    ///
    /// Sigma points on a covariance that stays singular have a square root with no derivative
    /// anywhere, and then only the differences are right. But at an edge, a decision on the rank of
    /// a covariance can distort the likelihood itself, so the limit stands if it `holds_inside`.
    fn confirmed(
        &self,
        i: usize,
        step: f64,
        limit: Result<f64, Error>,
        holds_inside: impl FnOnce() -> bool,
    ) -> Result<f64, Error> {
        // The likelihood may level off long before it has changed as much as the limit promises.
        let shorter = || {
            let longest = limit.as_ref().map_or(step / 8.0, |limit| self.felt() / limit).abs();
            self.differences(i, step.signum() * step.abs().min(longest.log2().floor().exp2()))
        };
        let settled = self
            .differences(i, step)
            .filter(|&(_, error, size)| error <= SETTLED_DIFFERENCES * size);
        let Some((slope, error, size)) = settled.or_else(shorter) else { return limit };
        let differs_by = |bound: f64| !limit.as_ref().is_ok_and(|x| (x - slope).abs() <= bound);
        if error <= SETTLED_DIFFERENCES * size && differs_by(slack(error, size)) {
            if differs_by(BENT_BY_A_RANK * size) || !holds_inside() { Ok(slope) } else { limit }
        } else if limit.is_ok() && differs_by(LIMIT_IS_ROUNDING * size) {
            // The limit is rounding error, of a derivative that is all but zero.
            Ok(slope)
        } else if differs_by(CONTRADICTING_ERRORS * error + CONTRADICTING_SHARE * size) {
            limit.and(Err(no_derivative(i)))
        } else {
            limit
        }
    }

    /// Whether differences along `step` bear out derivative `i` at both ends of `line`.
    fn holds_inside(&self, i: usize, step: f64, line: &[f64]) -> bool {
        [1.0, 0.5f64.powi(HALVINGS - 1)].into_iter().all(|share| {
            let parameters = &self.moved(|j| share * line[j]);
            let Ok((likelihood, slopes)) = (self.dual)(parameters) else { return false };
            let found = Around { parameters, likelihood, ..*self }.differences(i, step);
            found
                .is_some_and(|(slope, error, size)| (slopes[i] - slope).abs() <= slack(error, size))
        })
    }

    /// The limit of the likelihood's differences in parameter `i`, its error, and their size up to
    /// `step`. They start well beyond that, where rounding counts for less. Rounding can still make
    /// one table settle by chance, so a second, on other steps, must agree.
    fn differences(&self, i: usize, step: f64) -> Option<(f64, f64, f64)> {
        let difference = |step: f64| Some(self.change_of(i, step)? / step);
        let size = difference(step)?.abs();
        let limit = |first: f64| {
            let mut slopes = Extrapolation::default();
            for step in (0..8).map(|halvings| first * 0.5f64.powi(halvings)) {
                match difference(step).filter(|slope| slope.is_finite()) {
                    Some(slope) => slopes.push(slope),
                    None => slopes.row.clear(),
                }
            }
            slopes.best
        };
        let ((slope, error), (other, _)) = (limit(64.0 * step)?, limit(48.0 * step)?);
        Some((slope, error.max((slope - other).abs()), size.max(slope.abs())))
    }
}

/// How far a derivative may lie from differences of this `size`, whose table shows this `error`.
fn slack(error: f64, size: f64) -> f64 {
    TABLE_ERRORS * error + DIFFERENCE_SLACK * size
}

fn no_derivative(row: usize) -> Error {
    Error::NotFinite { quantity: "the gradient of the log-likelihood", row, column: None }
}

/// The limit of a function from its values at steps that halve.
#[derive(Clone, Default)]
struct Extrapolation {
    /// The last row of the table. Entry `k` is free of the first `k` powers of the step.
    row: Vec<f64>,
    /// The best entry so far, and its error.
    best: Option<(f64, f64)>,
    sizes: Vec<f64>,
    /// How far the last few values were from those before them.
    changes: [f64; 3],
    /// Whether the values have left a limit that they had settled on.
    has_ended: bool,
}

impl Extrapolation {
    fn push(&mut self, value: f64) {
        // Once a step is so short that the filter takes the variance it adds for zero, the values
        // converge again, to a wrong limit. That begins with a jump, whereas smooth values change
        // by less each time.
        let change = self.row.first().map_or(f64::INFINITY, |last| (value - last).abs());
        self.has_ended |= self.best.is_some_and(|(limit, error)| {
            let is_a_jump = |earlier: &f64| change > earlier + BENT_BY_A_RANK * limit.abs();
            error < SETTLED_LIMIT * limit.abs() && self.changes.iter().all(is_a_jump)
        }) && change.is_finite();
        if self.has_ended {
            return;
        }
        self.changes = [change, self.changes[0], self.changes[1]];
        self.sizes.insert(self.sizes.partition_point(|size| *size < value.abs()), value.abs());
        let mut entry = value;
        for k in 0..self.row.len() {
            let above = std::mem::replace(&mut self.row[k], entry);
            entry += (entry - above) / (2f64.powi(k as i32 + 1) - 1.0);
            if (entry - above).abs() < self.error() {
                self.best = Some((entry, (entry - above).abs()));
            }
        }
        self.row.push(entry);
    }

    /// The median size of the values. A pivot that is rounding error can make any one of them vast.
    fn size(&self) -> f64 {
        self.sizes.get(self.sizes.len().saturating_sub(1) / 2).copied().unwrap_or(0.0)
    }

    fn error(&self) -> f64 {
        self.best.map_or(f64::INFINITY, |(_, error)| error)
    }
}
