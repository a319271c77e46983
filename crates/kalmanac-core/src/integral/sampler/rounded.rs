//! Recovers the moments when sigma points are so close to the mean that they round onto it.
//!
//! A clock at Unix time moves in steps of 240 ns in `f64`. Points 100 ns from its mean therefore
//! round back to the mean, and outputs of that size do not change either. Over so short a distance
//! a model is linear. So its Jacobian is estimated by finite differences (*secants*) whose step
//! (*span*) is long enough to survive rounding. That linear model replaces the points wherever it
//! agrees with them to within their rounding. Noise inside the model is then propagated by its
//! Jacobian.

use kalmanac_math::kernel::{self, Shared, plain, transposed};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::tolerance::negligible;
use kalmanac_math::{Float, Matrix, Vector};
use nalgebra::{Dim, U1};

use super::Sampler;
use crate::error::Error;
use crate::integral::{Context, Prior};
use crate::model::{Function, Remainder};
use crate::space::{DimOf, coordinates};
use crate::tolerance::{
    FEWEST_STEPS, NEGLIGIBLE_DEVIATIONS, RESOLVED_DEVIATION, SECANT_SPAN, STRAIGHT_MODEL,
};

/// The finite-difference stencil. Each row has an offset in spans, and then its weights in the
/// slope, in the second difference, and in the error that a cubic term gives the slope. The last is
/// needed because a bearing can curve with no second difference.
const STENCIL: [[f32; 4]; 3] =
    [[1.0, 0.5, 1.0, 1.0], [-1.0, -0.5, 1.0, -1.0 / 3.0], [0.5, 0.0, 0.0, -8.0 / 3.0]];

impl<T: Float, G: Function<T>, C: Context> Sampler<'_, T, G, C> {
    /// Whether the deviation of a state or an output might be below [`RESOLVED_DEVIATION`].
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn may_be_rounded(&self) -> bool {
        let (mean, centre) = (self.integrand.belief.mean(), &self.centre);
        let (x, y) = (coordinates::<T, G::Input>(mean), coordinates::<T, G::Output>(centre));
        let (noise, mut any) = (self.integrand.noise.variances(), false);
        for j in 0..x.nrows() {
            any |= self.factor[(j, j)] < x[j].abs() * RESOLVED_DEVIATION.get();
        }
        for i in 0..y.nrows() {
            any |= noise[i] < (y[i] * RESOLVED_DEVIATION.get()).powi(2);
        }
        any
    }

    /// Replaces the moments of each output whose deviation the rounding of the points has blurred.
    #[inline(never)]
    pub(super) fn resolve(
        &self,
        shift: &mut Vector<T, DimOf<G::Output>>,
        slope: &mut Matrix<T, DimOf<G::Output>, DimOf<G::Input>>,
        remainder: &mut Remainder<T, DimOf<G::Output>>,
    ) -> Result<(), Error> {
        let ((n, m), noise) = (self.sizes(), self.integrand.noise.variances());
        let (x, y) = (coordinates::<T, G::Input>(self.integrand.belief.mean()), self.magnitudes());
        let (variances, explained, left) =
            (kernel::row_squares(&self.factor), kernel::row_squares(slope), remainder.variances());
        let output = |i: usize| Output {
            size: y[i],
            deviation: kernel::root(explained[i] + left[i].abs() + noise[i]),
            scatter: kernel::root(left[i].abs()),
        };
        let read = || (0..m.value()).filter(|&i| !self.integrand.read.skips(i));
        let blurred =
            read().map(output).filter(|it| it.deviation < it.size * RESOLVED_DEVIATION.get());
        let largest = blurred.fold(T::zero(), |largest, it| largest.max(it.size));
        let state = |j: usize| State::new(x[j].abs(), kernel::root(variances[j]), largest);
        if (0..n.value()).map(state).all(|it| it.span == it.deviation) {
            return Ok(());
        }

        let (mut jacobian, mut bends) = (pool::zeros(m, n), pool::zeros::<T, _, _>(m, n));
        let mut biases = pool::zeros::<T, _, _>(m, n);
        for (j, k) in (0..STENCIL.len() * n.value()).map(|k| (k / STENCIL.len(), k % STENCIL.len()))
        {
            let (State { span, deviation, .. }, mut step) = (state(j), pool::zeros(n, U1));
            let [place, of_slope, of_bend, of_bias] =
                STENCIL[k].map(|x| nalgebra::convert::<_, T>(x));
            step[j] = span * place;
            let per_span = kernel::inverse_or_zero(span);
            let Ok(offset) = self.offset(&step, |_| T::zero()) else {
                // The model is not defined that far out, so the points are all that there is.
                return state(j)
                    .is_lost()
                    .then_some(Error::BelowRounding { component: j })
                    .map_or(Ok(()), Err);
            };
            for i in 0..m.value() {
                jacobian[(i, j)] += offset[i] * of_slope * per_span;
                bends[(i, j)] += offset[i] * of_bend * (deviation * per_span).powi(2);
                biases[(i, j)] += offset[i] * of_bias * deviation * per_span;
            }
        }
        let line = kernel::product(Shared, &jacobian, plain(&self.factor));
        let (inner, mut is_replaced) = (self.inner_noise(), false);
        // What the points leave beyond that noise, if there is any.
        let mut beyond = inner.as_ref().map(|inner| {
            let whole = remainder.clone().into_covariance();
            let matrix = kernel::subtract_symmetric(Shared, &whole, inner, transposed(inner));
            Remainder { matrix, factored: false }
        });
        let inner_variances = inner.as_ref().map(|inner| kernel::row_squares(inner));
        for i in read() {
            let mut output = output(i);
            if let Some(variances) = &inner_variances {
                output.scatter = (output.scatter - kernel::root(variances[i])).abs();
            }
            let secant = |j: usize| Secant {
                state: state(j),
                slope: jacobian[(i, j)],
                bend: bends[(i, j)].abs() + biases[(i, j)].abs(),
                along_axis: [line[(i, j)], slope[(i, j)]],
            };
            if output.takes_the_line(n.value(), &secant)? {
                if self.integrand.function.noise_size() > 0 && inner.is_none() {
                    let lost = (0..n.value()).find(|&j| state(j).is_lost());
                    lost.map_or(Ok(()), |component| Err(Error::BelowRounding { component }))?;
                    continue;
                }
                (0..n.value()).for_each(|j| slope[(i, j)] = line[(i, j)]);
                beyond.as_mut().unwrap_or(remainder).clear(i);
                (shift[i], is_replaced) = (kernel::without_value(shift[i]), true);
            }
        }
        if let (Some(inner), Some(beyond), true) = (inner, beyond, is_replaced) {
            let mut root = beyond.into_root();
            kernel::qr_update(Shared, &mut root, inner);
            remainder.matrix =
                if remainder.factored { root } else { kernel::gram(Shared, None, &root) };
        }
        Ok(())
    }

    /// The root of the covariance that noise inside the model gives its output, to first order. It
    /// is `None` if there is no such noise, or the model has no Jacobian by it.
    #[inline(always)]
    fn inner_noise(&self) -> Option<Scratch<T, DimOf<G::Output>, DimOf<G::Output>>> {
        let (function, m) = (self.integrand.function, self.sizes().1);
        if function.noise_size() == 0 {
            return None;
        }
        let (mut root, mut column) = (pool::zeros(m, m), pool::zeros(m, U1));
        let by_noise = |i: usize, _, slope: T| {
            column[i] = slope;
            if i + 1 == m.value() {
                kernel::qr_update(Shared, &mut root, column.clone());
            }
        };
        function
            .linearize_noisy(
                self.integrand.belief.mean(),
                |_| T::zero(),
                (m, self.integrand.read),
                by_noise,
            )
            .ok()??;
        Some(root)
    }
}

/// One state, and how far each way its secant goes.
#[derive(Clone, Copy)]
struct State<T> {
    size: T,
    deviation: T,
    span: T,
}

impl<T: Float> State<T> {
    /// Chooses a span that survives rounding in the state itself, and in an output as large as
    /// `largest` that depends on it with slope one. A longer span could leave the model's domain.
    #[inline(never)]
    fn new(size: T, deviation: T, largest: T) -> Self {
        let least = if deviation > T::zero() {
            size.max(largest) * RESOLVED_DEVIATION.get() * SECANT_SPAN.get()
        } else {
            T::zero()
        };
        Self { size, deviation, span: deviation.max(least) }
    }

    /// Whether its points hardly leave its mean.
    fn is_lost(self) -> bool {
        self.deviation > T::zero() && self.deviation < self.size * T::of(T::EPSILON * FEWEST_STEPS)
    }
}

/// How one output depends on one state.
struct Secant<T> {
    state: State<T>,
    slope: T,
    /// How far the model is from that line over one deviation, by its second and third differences.
    bend: T,
    /// The slope along the standard axis of the same index, by the secants and by the points.
    along_axis: [T; 2],
}

/// One output, as the points saw it.
#[derive(Clone, Copy)]
struct Output<T> {
    size: T,
    /// With its noise.
    deviation: T,
    /// The deviation of the points about their linear fit.
    scatter: T,
}

impl<T: Float> Output<T> {
    /// Whether rounding has spoilt this output's moments, and the linear model from its `count`
    /// secants can replace the points.
    #[inline(never)]
    fn takes_the_line(
        self,
        count: usize,
        secant: &dyn Fn(usize) -> Secant<T>,
    ) -> Result<bool, Error> {
        let (rounding, fewest) = (negligible::<T>(count), T::of(T::EPSILON * FEWEST_STEPS));
        let (mut scales, mut misfit, mut lost) = (self.size, self.scatter, None);
        let [mut length, mut bend, mut cancelled, mut per_span] = [T::zero(); 4];
        for j in 0..count {
            let Secant { state, slope, along_axis: [line, points], bend: own } = secant(j);
            if state.deviation > T::zero()
                && state.deviation < state.size * RESOLVED_DEVIATION.get()
            {
                let term = slope.abs() * state.size;
                // A secant across a bend can be far less steep than the model is at the mean.
                let steeper = (line - points).abs() / state.deviation * state.size;
                let effect = (term + steeper) * (state.deviation / state.size);
                let is_lost = state.is_lost()
                    && self.deviation < (term + steeper) * fewest
                    && self.deviation * NEGLIGIBLE_DEVIATIONS.get() < effect;
                (scales, lost) = (scales + term, lost.or(is_lost.then_some(j)));
            }
            (length, misfit, bend) =
                (length + line.abs(), misfit + (line - points).abs(), bend + own);
            cancelled += slope.abs() * state.deviation * rounding.sqrt();
            per_span += state.deviation * kernel::inverse_or_zero(state.span);
        }
        if self.deviation >= scales * RESOLVED_DEVIATION.get() {
            return Ok(false);
        }
        // Curvature within the rounding of the output is ignored. The output is assumed to have
        // lost at most half its digits, since a model may subtract a large origin exactly.
        let (blur, size) = (negligible::<T>(8 * count + 4), self.size / T::of(T::EPSILON).sqrt());
        if misfit > scales * blur || bend > length * T::of(STRAIGHT_MODEL) + scales.min(size) * blur
        {
            return lost.map_or(Ok(false), |component| Err(Error::BelowRounding { component }));
        }
        // Where its terms cancel to within their own error, the output is certain.
        Ok(length > cancelled + scales * T::of(T::EPSILON) * per_span)
    }
}
