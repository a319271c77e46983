//! Sample points that round onto the mean.
//!
//! A clock at Unix time moves in steps of 240 ns, so points 100 ns from its mean do not leave it,
//! and outputs of that size do not show them. Over so short a way a model is straight. Its slope is
//! therefore taken from secants that are long enough to keep their digits, and that line stands in
//! for the points wherever it agrees with them to within their rounding.

use kalmanac_math::kernel::{self, Shared, by_precision, negligible, plain, rolled};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::{Float, Matrix, Vector};
use nalgebra::{Dim, U1};

use super::Sampler;
use crate::error::Error;
use crate::integral::{Context, Prior};
use crate::model::{Function, Remainder};
use crate::space::{DimOf, coordinates};

/// The least deviation, as a share of its mean, whose points round by no more than a result may be
/// off: 10⁻⁶ of it in `f64`, and 10⁻² in `f32`.
#[inline(always)]
fn resolved<T: Float>() -> T {
    by_precision(2e-10, 1e-5)
}

/// How many times that share a secant spans. It then has two more digits than a result needs, or
/// one in `f32`.
fn secant<T: Float>() -> T {
    by_precision(1e2, 1e1)
}

/// The most that a model may bend over one deviation, as a share of its slope, to count as a line.
const STRAIGHT: f64 = 0.01;

/// A state's points have lost it if its deviation is under this many steps of its mean.
const FEWEST_STEPS: f64 = 8.0;

impl<T: Float, G: Function<T>, C: Context> Sampler<'_, T, G, C> {
    /// Whether the deviation of a state or an output might not be [`resolved`].
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn may_be_rounded(&self) -> bool {
        let (mean, centre) = (self.integrand.belief.mean(), &self.centre);
        let (x, y) = (coordinates::<T, G::Input>(mean), coordinates::<T, G::Output>(centre));
        let (noise, mut any) = (self.integrand.noise.variances(), false);
        for j in 0..x.nrows() {
            any |= self.factor[(j, j)] < x[j].abs() * resolved();
        }
        for i in 0..y.nrows() {
            any |= noise[i] < (y[i] * resolved()).powi(2);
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
        let ((n, m), sizes) = (self.sizes(), self.magnitudes());
        let x = kernel::magnitudes(&coordinates::<T, G::Input>(self.integrand.belief.mean()));
        let mut deviations = kernel::row_squares(&self.factor);
        deviations.iter_mut().for_each(|entry| *entry = kernel::root(*entry));
        let (explained, left) = (kernel::row_squares(slope), remainder.variances());
        let noise = self.integrand.noise.variances();
        let spread = |i: usize| kernel::root(explained[i] + left[i].abs() + noise[i]);
        let is_narrow = |j: usize| deviations[j] > T::zero() && deviations[j] < x[j] * resolved();
        let is_blurred =
            |i: usize, size: T| spread(i) < size * resolved() && !self.integrand.read.skips(i);
        // A secant must show in the state's own number, and in each blurred output that it moves
        // one for one. Going further could leave the model's domain.
        let blurred = rolled(0..sizes.nrows()).filter(|&i| is_blurred(i, sizes[i]));
        let largest = blurred.map(|i| sizes[i]).fold(T::zero(), T::max);
        let spans = pool::tabulate(n, U1, |j, _| match deviations[j] > T::zero() {
            true => deviations[j].max(x[j].max(largest) * resolved() * secant()),
            false => T::zero(),
        });
        if spans == deviations {
            return Ok(());
        }
        let (jacobian, bends) = self.secants(&spans, &deviations);
        let line = kernel::product(Shared, &jacobian, plain(&self.factor));
        let lengths = kernel::row_squares(&line);

        for i in rolled(0..m.value()) {
            let sum = |term: &dyn Fn(usize) -> T| {
                rolled(0..x.nrows()).map(term).fold(T::zero(), |a, b| a + b)
            };
            let through =
                |j: usize| if is_narrow(j) { jacobian[(i, j)].abs() * x[j] } else { T::zero() };
            let size = sizes[i] + sum(&through);
            if !is_blurred(i, size) {
                continue;
            }
            // Where its terms cancel to within their own error, the output is certain.
            let rounding = size * negligible(4 * x.nrows());
            let error = |j: usize| {
                let of_secant = size * T::of(T::EPSILON) * kernel::inverse_or_zero(spans[j]);
                (of_secant + jacobian[(i, j)].abs() * negligible::<T>(x.nrows()).sqrt())
                    * deviations[j]
            };
            let misfit =
                sum(&|j| (line[(i, j)] - slope[(i, j)]).abs()) + kernel::root(left[i].abs());
            let length = kernel::root(lengths[i]);
            if misfit > rounding * T::of(2.0) || bends[i] > length * T::of(STRAIGHT) {
                let is_lost = |&j: &usize| {
                    let step = T::of(T::EPSILON * FEWEST_STEPS);
                    deviations[j] < x[j] * step && spread(i) < through(j) * step
                };
                rolled(0..x.nrows())
                    .find(is_lost)
                    .map_or(Ok(()), |component| Err(Error::BelowRounding { component }))?;
            } else if length > sum(&error) {
                slope.row_mut(i).copy_from(&line.row(i));
                remainder.clear(i);
                shift[i] = kernel::without_value(shift[i]);
            }
        }
        Ok(())
    }

    /// The Jacobian by central differences over these `spans`, and how far each output bends over
    /// the `deviations`. A column is zero where its span is, or where the model is not defined that
    /// far out.
    fn secants(
        &self,
        spans: &Vector<T, DimOf<G::Input>>,
        deviations: &Vector<T, DimOf<G::Input>>,
    ) -> (Scratch<T, DimOf<G::Output>, DimOf<G::Input>>, Scratch<T, DimOf<G::Output>>) {
        let (n, m) = self.sizes();
        let (mut jacobian, mut bends) = (pool::zeros(m, n), pool::zeros(m, U1));
        for j in rolled(0..spans.nrows()).filter(|&j| spans[j] > T::zero()) {
            let at = |span: T| {
                let step = pool::tabulate(n, U1, |i, _| if i == j { span } else { T::zero() });
                self.offset(&step, |_| T::zero())
            };
            if let (Ok(ahead), Ok(behind)) = (at(spans[j]), at(-spans[j])) {
                for i in rolled(0..ahead.nrows()) {
                    jacobian[(i, j)] = (ahead[i] - behind[i]) / (spans[j] + spans[j]);
                    bends[i] += (ahead[i] + behind[i]).abs() * (deviations[j] / spans[j]).powi(2);
                }
            }
        }
        (jacobian, bends)
    }
}
