//! The Jacobian inside a cut-off, as the limit of the Jacobians just outside it.
//!
//! A *cut-off* is a special case in a model, such as a branch for a vector of nearly zero length,
//! inside which dual numbers can lose the derivative.
//!
//! Each input is stepped alone, both ways, just far enough to leave the cut-offs that it can leave.
//! So the step suits the input's units, and meets no other feature of the model. Its column is
//! found there and at four times the step, and each entry is judged by those four samples.

use kalmanac_math::pool::{self, Pooled, Scratch};
use kalmanac_math::scalar::cutoffs::{Noticed, Purpose, WIDEST_GUARD};
use kalmanac_math::{Float, Matrix, Number, Real, scalar::of_count};
use nalgebra::{ComplexField, Dim, RealField, U1};

use crate::error::Error;
use crate::space::{DimOf, PointOf, Space, converted, coordinates, difference, goes_round, moved};
use crate::tolerance::{BLIND_SEARCH, FAINT_SEARCH, SLOPE_ROUNDINGS};

/// The far samples are this many times as far as the near ones.
const FAR: f64 = 4.0;

/// Each step of the search is this many times the last. A sample is taken as far beyond the edge of
/// a cut-off, where the step is more than a few roundings of the numbers that it is added to.
const STRIDE: f64 = 16.0;

type Slope<T, X, Y> = Scratch<T, DimOf<Y>, DimOf<X>>;

/// Writes a function's value at a point, and one column of its Jacobian.
pub type Column<'a, T, X, Y> =
    &'a dyn Fn(&PointOf<T, X>, usize, &mut PointOf<T, Y>, &mut Slope<T, X, Y>) -> Result<(), Error>;

/// Corrects the Jacobian, `slope`, that dual numbers gave at `x`, and any derivatives that the
/// `value` carries.
pub fn mend<T: Float, X: Space, Y: Space>(
    function: Column<'_, T, X, Y>,
    x: &PointOf<T, X>,
    value: &mut PointOf<T, Y>,
    slope: &mut Matrix<T, DimOf<Y>, DimOf<X>>,
) -> Result<(), Error> {
    let ((outputs, inputs), of) = (slope.shape_generic(), T::Bare::of);
    let mut around = Around::<T, X, Y> {
        function,
        x,
        value: pool::copy(value),
        slope: pool::zeros(outputs, inputs),
    };
    let (sizes, heights) = (coordinates::<T, X>(x), coordinates::<T, Y>(value));
    let (mut way_out, mut mended) = (pool::zeros(inputs, U1), pool::filled(outputs, U1, false));
    for j in 0..inputs.value() {
        let noticed = around.probe(j, of(0.0), of(0.0))?;
        let level = around.column(j);
        if noticed.inside == 0 {
            // The square root of zero may have spoilt this column, even though only other inputs
            // reach it.
            for i in (0..outputs.value()).filter(|&i| level[i].is_finite()) {
                slope[(i, j)] = level[i];
            }
            continue;
        }

        // The numbers of a rotation are about one, however small its angle.
        let size = sizes[j].bare().abs() + of_count::<T::Bare>(goes_round::<T, X>(x, j).into());
        let (step, flat_cosine) = around.step_out(j, size, noticed.span, noticed.guard)?;
        let (near, far) = (around.sides(j, step)?, around.sides(j, step * FAR)?);
        // In a fit the slope has derivatives of its own, which a step so short loses to rounding.
        let wide = match T::NATIVE {
            true => None,
            false => Some(around.step_out(j, size, noticed.span, of(WIDEST_GUARD))?.0),
        };
        way_out[j] = T::from_bare(
            wide.map_or(of(0.0), |wide| wide + wide / of_count::<T::Bare>(j + 2).sqrt()),
        );
        let wide = wide.map(|step| around.sides(j, step)).transpose()?;

        let largest = near.slopes[0].iter().fold(of(0.0), |most, it| it.bare().abs().max(most));
        // Terms that should cancel leave the error of `acos`, or what has underflowed in a length.
        let error = of(SLOPE_ROUNDINGS * T::EPSILON);
        let cosine_error = if flat_cosine { of(T::EPSILON).sqrt() * STRIDE } else { of(0.0) };
        let has_underflowed =
            noticed.inside_rate != 0.0 && noticed.inside_rate.abs() < shortest::<T>();
        let share = cosine_error + if has_underflowed { error } else { of(0.0) };
        // A NaN that does not come from a square root, such as that of a bearing at its own
        // station, has no limit.
        for i in (0..outputs.value()).filter(|&i| level[i].bare().is_finite()) {
            let samples = Samples {
                near: near.row(i),
                far: far.row(i),
                error,
                cosine_error,
                floor: largest * share,
            };
            // Outside a guard against a singularity, the slope extrapolates back to the value.
            // Outside a dead zone it does not, and the direct slope stands.
            let rounding = heights[i].bare().abs() * (FAR * T::EPSILON);
            if noticed.guard > 0.0 && !samples.explain(near.rise[i].bare(), rounding, step) {
                continue;
            }
            let direct = slope[(i, j)].bare();
            let Some(limit) = samples.limit(direct) else { continue };
            mended[i] |= limit != direct;
            let carried = |wide: &Sides<T, Y>| variation(wide.slopes[0][i] + wide.slopes[1][i]);
            slope[(i, j)] =
                T::from_bare(limit) + wide.as_ref().map_or(T::zero(), carried) * T::of(0.5);
        }
    }
    if !T::NATIVE && mended.iter().any(|&row| row) {
        around.mend_value(value, way_out.as_slice(), mended.as_slice())?;
    }
    Ok(())
}

/// The shortest step, whose square is well clear of underflow.
fn shortest<T: Float>() -> T::Bare {
    T::Bare::of(T::MIN_POSITIVE / T::EPSILON).sqrt()
}

/// Minus zero, with the derivatives that `number` carries.
fn variation<T: Float>(number: T) -> T {
    -(T::from_bare(number.bare()) - number)
}

/// A function near `x`, and room for its results.
struct Around<'a, T: Float, X: Space, Y: Space> {
    function: Column<'a, T, X, Y>,
    x: &'a PointOf<T, X>,
    value: Pooled<PointOf<T, Y>>,
    slope: Slope<T, X, Y>,
}

/// One column, a step ahead and a step behind.
struct Sides<T: Float, Y: Space> {
    slopes: [Scratch<T, DimOf<Y>>; 2],
    /// The value ahead, less that behind.
    rise: Scratch<T, DimOf<Y>>,
}

impl<T: Float, Y: Space> Sides<T, Y> {
    fn row(&self, i: usize) -> [T::Bare; 2] {
        self.slopes.each_ref().map(|side| side[i].bare())
    }
}

impl<T: Float, X: Space, Y: Space> Around<'_, T, X, Y> {
    /// Finds the value and column `j` after a `step` in that input.
    fn probe(&mut self, j: usize, step: T::Bare, width: T::Bare) -> Result<Noticed<T>, Error> {
        let mut steps = pool::zeros(X::dim(self.x), U1);
        steps[j] = T::from_bare(step);
        let there =
            if step == 0.0 { pool::copy(self.x) } else { moved::<T, X>(self.x, steps.as_slice()) };
        let watch = super::watch::<T>(Purpose::Probe { width })?;
        (self.function)(&there, j, &mut self.value.0, &mut self.slope)?;
        Ok(watch.end())
    }

    fn column(&self, j: usize) -> Scratch<T, DimOf<Y>> {
        pool::tabulate(self.slope.shape_generic().0, U1, |i, _| self.slope[(i, j)])
    }

    fn sides(&mut self, j: usize, step: T::Bare) -> Result<Sides<T, Y>, Error> {
        self.probe(j, step, T::Bare::of(0.0))?;
        let (value, ahead) = (pool::copy(&self.value.0), self.column(j));
        self.probe(j, -step, T::Bare::of(0.0))?;
        Ok(Sides { slopes: [ahead, self.column(j)], rise: difference::<T, Y>(&value, &self.value) })
    }

    /// A short step in input `j`, of this `size`, that leaves on both sides each cut-off that it
    /// can. With it comes whether one of them was that of `acos`.
    fn step_out(
        &mut self,
        j: usize,
        size: T::Bare,
        span: T::Bare,
        width: T::Bare,
    ) -> Result<(T::Bare, bool), Error> {
        let mut flat_cosine = false;
        let mut probe = |step: T::Bare| {
            let (ahead, behind) = (self.probe(j, step, width)?, self.probe(j, -step, width)?);
            flat_cosine |= ahead.flat_cosine || behind.flat_cosine;
            let inside = ahead.inside.saturating_add(behind.inside);
            Ok::<_, Error>((Noticed { inside, ..ahead }, ahead.inside_rate - behind.inside_rate))
        };

        let stirs = |step: T::Bare, there: &Noticed<T>| {
            step * there.compared_rate > T::Bare::of(T::EPSILON).sqrt()
        };

        // Some cut-offs do not depend on this input, and a model may panic far from its mean. So
        // the step grows only while rounding may have hidden its effect, or while the tested
        // quantity responds to it quadratically.
        let (unit, longest) = (size.max(T::Bare::of(1.0)), span * BLIND_SEARCH);
        let (mut long, mut last_bend) = ((unit * T::EPSILON).min(longest), T::Bare::of(f64::NAN));
        let (mut best, mut bend) = probe(long)?;
        while best.inside > 0 && long < longest {
            let (next, effect) = ((long * STRIDE).min(longest), long * best.inside_rate.abs());
            let is_faint = effect > 0.0 && effect < STRIDE * T::EPSILON
                || best.compared_rate > 0.0 && !stirs(long, &best);
            let may_be_hidden =
                next <= if is_faint { unit * FAINT_SEARCH } else { unit * BLIND_SEARCH };
            let is_felt = bend / last_bend >= STRIDE / 3.0 && bend / last_bend < STRIDE * 3.0;
            if !(is_felt || may_be_hidden) {
                break;
            }
            (long, last_bend) = (next, bend);
            (best, bend) = probe(long)?;
        }

        // An iteration, such as `from_matrix`, always ends inside its tolerance. It has a
        // derivative once the step gives it a residual far above that.
        let iterates = best.inside > 0 && stirs(long, &best);
        let mut short = (size * T::EPSILON).max(shortest::<T>());
        while long > short * core::f64::consts::SQRT_2 {
            let step = long.sqrt() * short.sqrt();
            let (there, _) = probe(step)?;
            match there.inside <= best.inside && (!iterates || stirs(step, &there)) {
                true => long = step,
                false => short = step,
            }
        }
        let is_wide = flat_cosine || iterates || width > 0.0;
        Ok((if is_wide { long } else { (long * STRIDE).min(longest) }, flat_cosine))
    }

    /// Gives the `rows` of `value` the derivatives that they carry a `step` to either side.
    fn mend_value(
        &mut self,
        value: &mut PointOf<T, Y>,
        step: &[T],
        rows: &[bool],
    ) -> Result<(), Error> {
        let bare = converted::<T, T, Y>(value, |number| T::from_bare(number.bare()));
        let mut change = difference::<T, Y>(value, &bare);
        let mut side = |sign: f64| {
            let step = pool::tabulate(X::dim(self.x), U1, |j, _| step[j] * T::of(sign));
            let _watch = super::watch::<T>(Purpose::Probe { width: T::Bare::of(0.0) })?;
            (self.function)(
                &moved::<T, X>(self.x, step.as_slice()),
                0,
                &mut self.value.0,
                &mut self.slope,
            )?;
            Ok::<_, Error>(difference::<T, Y>(&self.value, &bare))
        };
        let (ahead, behind) = (side(1.0)?, side(-1.0)?);
        for i in 0..rows.len() {
            let mean = (ahead[i] + behind[i]) * T::of(0.5);
            change[i] = variation(if rows[i] && mean.is_finite() { mean } else { change[i] });
        }
        value.clone_from(&bare);
        Y::plus_slightly(value, change.as_slice());
        Ok(())
    }
}

/// One entry of the Jacobian, ahead and behind.
struct Samples<S> {
    near: [S; 2],
    far: [S; 2],
    /// Their relative error from rounding, and that from `acos`.
    error: S,
    cosine_error: S,
    /// How large the samples of an entry of zero may be.
    floor: S,
}

impl<S: Real> Samples<S> {
    /// Whether they account for most of the `rise` between the near samples.
    fn explain(&self, rise: S, rounding: S, step: S) -> bool {
        let [ahead, behind] = self.near.map(|slope| slope * step);
        let drift = (mean(self.near) - mean(self.far)).abs() * step;
        (rise - ahead - behind).abs() <= (ahead.abs() + behind.abs()) / FAR + drift + rounding
    }

    /// The limit of the entry at the centre, which is the `direct` value if the samples agree with
    /// that. It is `None` if they cannot improve on it, as at a kink or a pole.
    fn limit(&self, direct: S) -> Option<S> {
        let Self { mut near, mut far, error, cosine_error, floor } = *self;
        // Where the model is defined on one side only, that side speaks for both.
        if direct.is_finite() && cosine_error == 0.0 {
            for side in [0, 1].into_iter().filter(|&side| !self.near[side].is_finite()) {
                (near[side], far[side]) = (near[1 - side], far[1 - side]);
            }
        }
        let (centre, drift) = (mean(near), mean(near) - mean(far));
        let rounding = error * centre.abs();
        // Towards a pole the slope grows.
        let is_bounded = centre.abs() <= mean(far).abs() * (1.0 + 1.0 / STRIDE) + floor;
        if !(is_bounded && drift.is_finite()) {
            return None;
        }

        // The gap between the sides shrinks with the step, but not at a kink.
        let gap = |[ahead, behind]: [S; 2]| (ahead - behind).abs();
        let noise = if direct.is_finite() { cosine_error * centre.abs() } else { floor };
        if gap(near) <= gap(far) / 2.0 + rounding + noise {
            // Richardson's extrapolation, for an error that goes as the square of the step.
            let limit = centre + drift / (FAR * FAR - 1.0);
            // A term such as `x √x` settles more slowly, but near `acos` the direct slope is noisy.
            let slack = if cosine_error == 0.0 { drift * 2.0 } else { drift / 2.0 };
            let is_borne_out = (direct - limit).abs() <= slack.abs() + rounding;
            return Some(if is_borne_out { direct } else { limit });
        }

        // At a kink the model's own slope stands, unless it lacks a term that both sides have.
        let slack = (near[0] - far[0]).abs().max((near[1] - far[1]).abs()) + rounding;
        let nearest = direct.clamp(near[0].min(near[1]), near[0].max(near[1]));
        (direct.is_finite() && (direct - nearest).abs() > slack).then_some(nearest)
    }
}

fn mean<S: Real>([ahead, behind]: [S; 2]) -> S {
    (ahead + behind) / 2.0
}
