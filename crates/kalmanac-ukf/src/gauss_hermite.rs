//! The tensor-product Gauss-Hermite rule.

use kalmanac_core::nalgebra::{ComplexField, Dim, U1};
use kalmanac_core::rule::{Scratch, tabulate, zeros};
use kalmanac_core::{
    Context, DimOf, Error, Float, Function, GaussianFilter, Integrand, Moments, Sampler,
};

use crate::sums::Sums;

/// The largest total weight of grid points whose output angles cannot be unwrapped. Beyond it, the
/// step fails.
const NEGLIGIBLE_WEIGHT: f64 = 1e-6;

/// The Gauss-Hermite Kalman filter, which integrates the model over a grid of `orderⁿ` points. The
/// quadrature is exact for polynomials of degree below `2 order` in each variable.
///
/// It is the most accurate rule here, and affordable only for a few states. The grid is never
/// stored. A step evaluates it twice: once to fit a linear model, and once for the covariance of
/// that fit's residuals.
///
/// An angle or a rotation in the output is unwrapped, so it may go past half a turn. If one in the
/// state is so uncertain that neighbouring nodes are half a turn apart, points are moved closer to
/// the mean, as [`Ukf`](crate::Ukf) does.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct GaussHermite {
    order: usize,
    nodes: [f64; Self::MAX_ORDER],
    weights: [f64; Self::MAX_ORDER],
}

impl GaussHermite {
    /// The most points along one axis.
    pub const MAX_ORDER: usize = 32;

    /// The most points in the grid. A step that needs more returns [`Error::TooLarge`] at once.
    pub const MAX_POINTS: usize = 1_000_000;

    /// The rule with `order` points along each axis.
    ///
    /// # Errors
    /// If `order` is below 2 or above [`MAX_ORDER`](Self::MAX_ORDER).
    pub fn new(order: usize) -> Result<Self, Error> {
        let (quantity, limit) = ("the Gauss-Hermite order", Self::MAX_ORDER);
        if order < 2 {
            return Err(Error::OutOfRange {
                quantity,
                value: order as f64,
                requirement: "at least 2",
            });
        } else if order > limit {
            return Err(Error::TooLarge { quantity, requested: order, limit });
        }
        let mut rule =
            Self { order, nodes: [0.0; Self::MAX_ORDER], weights: [0.0; Self::MAX_ORDER] };
        for k in 0..order / 2 {
            let node = hermite_root(order, &rule.nodes[..k]);
            (rule.nodes[k], rule.nodes[order - 1 - k]) = (node, -node);
        }
        for k in 0..order {
            let below = hermite(order, rule.nodes[k]).1;
            rule.weights[k] = 1.0 / (order as f64 * below * below);
        }
        Ok(rule)
    }

    fn points(&self, dimension: usize) -> Result<usize, Error> {
        let requested = self.order.saturating_pow(dimension.try_into().unwrap_or(u32::MAX));
        let (quantity, limit) = ("the number of Gauss-Hermite points", Self::MAX_POINTS);
        if requested > limit {
            Err(Error::TooLarge { quantity, requested, limit })
        } else {
            Ok(requested)
        }
    }

    /// The weight of grid point `index`, and its coordinates.
    fn point<T: Float>(&self, index: usize, dimension: usize) -> (T, impl Fn(usize) -> T + Copy) {
        let digit = move |axis: usize| index / self.order.pow(axis as u32) % self.order;
        let weight = (0..dimension).map(|axis| self.weights[digit(axis)]).product();
        (T::of(weight), move |axis| T::of(self.nodes[digit(axis)]))
    }

    /// The distance between the nodes that carry the most weight.
    fn spacing(&self) -> f64 {
        self.nodes[self.order / 2 - 1] - self.nodes[self.order / 2]
    }
}

/// The Hermite polynomials of degree `order` and `order - 1`, orthonormal under the standard
/// normal.
fn hermite(order: usize, x: f64) -> (f64, f64) {
    let sqrt = |k: usize| ComplexField::sqrt(k as f64);
    (0..order).fold((1.0, 0.0), |(this, last), k| ((x * this - sqrt(k) * last) / sqrt(k + 1), this))
}

/// The largest root not yet `found`. With those divided out, Newton's method descends to it
/// monotonically from a start above every root.
fn hermite_root(order: usize, found: &[f64]) -> f64 {
    let root_order = ComplexField::sqrt(order as f64);
    let mut x = 2.0 * root_order;
    loop {
        let (value, below) = hermite(order, x);
        let poles: f64 = found.iter().map(|root| 1.0 / (x - root)).sum();
        let next = x - value / (root_order * below - value * poles);
        if next < x {
            x = next;
        } else {
            return x;
        }
    }
}

impl<T: Float, G: Function<T>> GaussianFilter<T, G> for GaussHermite {
    fn moments(
        &self,
        integrand: &Integrand<'_, T, G, impl Context>,
    ) -> Result<impl Moments<T, G>, Error> {
        let dimension = integrand.dimension();
        let grid = (0..self.points(dimension)?).map(|index| self.point::<T>(index, dimension));
        let sampler = integrand.sampler()?;

        let mut watch = sampler.watch(T::of(self.nodes[0]));
        let mut sums = integrate(&sampler, grid.clone(), |pass, weight, z| {
            let offset = sampler.at(z)?;
            if let (Pass::Line, Some(watch)) = (pass, &mut watch) {
                let along = (0..dimension).fold(T::zero(), |sum, j| sum + z(j) * watch.probe(j));
                watch.note(&offset, weight * along);
            }
            Ok(offset)
        })?;
        let coarse = sampler.input_may_wrap(T::of(self.spacing()));
        if coarse || watch.is_some_and(|watch| sampler.output_may_wrap(&watch)) {
            sums = integrand.seldom(|| integrate_unwrapped(&sampler, grid, coarse))?;
        }
        let Sums { shift, slope, remainder } = sums;
        sampler.finish(&shift, slope, remainder)
    }
}

/// The two passes over the grid: `Line` fits the linear model, and `Remainder` sums its residuals.
#[derive(Clone, Copy, PartialEq)]
enum Pass {
    Line,
    Remainder,
}

/// Fits the linear model over a grid of weights and points. `offset` returns `y`, the output at a
/// point less the output at the mean.
fn integrate<T: Float, G: Function<T>, Z: Fn(usize) -> T + Copy>(
    sampler: &Sampler<'_, T, G, impl Context>,
    grid: impl Iterator<Item = (T, Z)> + Clone,
    mut offset: impl FnMut(Pass, T, Z) -> Result<Scratch<T, DimOf<G::Output>>, Error>,
) -> Result<Sums<T, G>, Error> {
    let (n, m) = sampler.sizes();

    // d = E[y] and Z = E[y zᵀ].
    let (mut shift, mut slope) = (zeros::<T, _, _>(m, U1), zeros::<T, _, _>(m, n));
    for (weight, z) in grid.clone() {
        let (y, z) = (offset(Pass::Line, weight, z)?, tabulate(n, U1, |j, _| z(j)));
        for (i, &y) in y.iter().enumerate() {
            shift[i] += weight * y;
            (0..n.value()).for_each(|j| slope[(i, j)] += weight * y * z[j]);
        }
    }

    // The covariance of y - d - Z z, as a sum of squares.
    let mut remainder = sampler.squares();
    for (weight, z) in grid {
        let (y, z) = (offset(Pass::Remainder, weight, z)?, tabulate(n, U1, |j, _| z(j)));
        let left = |i: usize| (0..n.value()).fold(y[i] - shift[i], |y, j| y - slope[(i, j)] * z[j]);
        sampler.widen(&mut remainder, tabulate(m, U1, |i, _| weight.sqrt() * left(i)));
    }
    Ok(Sums { shift, slope, remainder })
}

/// Integrates with each output angle unwrapped along the path from the mean. On a `coarse` grid,
/// the points are moved closer to the mean instead.
fn integrate_unwrapped<T: Float, G: Function<T>, Z: Fn(usize) -> T + Copy>(
    sampler: &Sampler<'_, T, G, impl Context>,
    grid: impl Iterator<Item = (T, Z)> + Clone,
    coarse: bool,
) -> Result<Sums<T, G>, Error> {
    let mut lost = T::zero();
    integrate(sampler, grid, |pass, weight, z| {
        let offset = match coarse {
            true => sampler.drawn_in(&z).map(|[ahead, _]| ahead),
            false => sampler
                .sample(z)
                .map(|sample| tabulate(sampler.sizes().1, U1, |i, _| sample.output()[i])),
        };
        let Err(Error::HalfTurn { .. }) = offset else { return offset };
        if pass == Pass::Line {
            lost += weight;
        }
        if lost > T::of(NEGLIGIBLE_WEIGHT) { offset } else { sampler.at(z) }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_order_integrates_its_polynomials_exactly() {
        for order in 2..=GaussHermite::MAX_ORDER {
            let rule = GaussHermite::new(order).unwrap();
            // E[z^2k] = (2k - 1)!!
            let mut expected = 1.0;
            for k in 0..order as i32 {
                let sum: f64 =
                    (0..order).map(|i| rule.weights[i] * rule.nodes[i].powi(2 * k)).sum();
                assert!((sum / expected - 1.0).abs() < 1e-13, "order {order}, degree {}", 2 * k);
                expected *= f64::from(2 * k + 1);
            }
        }
    }
}
