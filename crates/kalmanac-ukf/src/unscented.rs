//! The unscented transform, on `2n + 1` symmetric sigma points.

use kalmanac_core::nalgebra::{Dim, U1};
use kalmanac_core::rule::{Scratch, of_count, tabulate, zeros};
use kalmanac_core::{
    Context, DimOf, Error, Float, Function, GaussianFilter, Integrand, Moments, Sampler,
};

use crate::sums::Sums;

/// The unscented Kalman filter. Its sigma points are the mean and the `2n` points `m ± c Lⱼ`, where
/// `Lⱼ` is a column of the covariance's Cholesky factor and `c² = α² (n + κ)`.
///
/// The default is `(α, β, κ) = (1, 2, 0)`. Covariances are built as sums of squares, so they stay
/// semidefinite even when the centre has a negative weight.
///
/// If a pair of points would go half a turn round an angle or a rotation, in the state or in the
/// output, that pair is moved in to within a quarter of a radian of the mean. The other pairs stay
/// where they are.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ukf {
    alpha: f64,
    beta: f64,
    kappa: f64,
}

impl Default for Ukf {
    fn default() -> Self {
        Self { alpha: 1.0, beta: 2.0, kappa: 0.0 }
    }
}

impl Ukf {
    /// The scaled unscented transform. A small `alpha` keeps the points near the mean, and costs
    /// a factor `1 / alpha²` in precision; `beta = 2` suits a Gaussian.
    ///
    /// Julier's original points on `n` variables are `(1, 0, 3 - n)`. If
    /// `beta + alpha² kappa / n < 0`, as it is for those points when `n > 3`, a nonlinear model can
    /// make a covariance indefinite. A step returns [`Error::SigmaPoints`] if that happens, or if
    /// `n + kappa` is not positive.
    ///
    /// # Errors
    /// If `alpha` is not positive, or a parameter is not finite.
    pub fn new(alpha: f64, beta: f64, kappa: f64) -> Result<Self, Error> {
        for (quantity, value, least, requirement) in [
            ("alpha", alpha, 0.0, "finite and positive"),
            ("beta", beta, f64::NEG_INFINITY, "finite"),
            ("kappa", kappa, f64::NEG_INFINITY, "finite"),
        ] {
            if !(value > least && value.is_finite()) {
                return Err(Error::OutOfRange { quantity, value, requirement });
            }
        }
        Ok(Self { alpha, beta, kappa })
    }

    /// The cubature rule: `2n` points of equal weight, which is `(α, β, κ) = (1, 0, 0)`.
    pub const fn cubature() -> Self {
        Self { alpha: 1.0, beta: 0.0, kappa: 0.0 }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn scales<T: Float>(&self, dimension: usize) -> Result<Scales<T>, Error> {
        let (n, a, b, k) =
            (of_count::<T>(dimension), T::of(self.alpha), T::of(self.beta), T::of(self.kappa));
        let (spread, w) = (a * a * (n + k), b + a * a * k / n);
        if !(spread > T::zero() && spread.is_finite() && (w / spread).is_finite()) {
            return Err(self.refusal(dimension));
        }
        Ok(Scales { dimension, c: spread.sqrt(), s: n.recip() - root(w / (spread * n)), w })
    }

    #[inline(always)]
    fn refusal(&self, dimension: usize) -> Error {
        Error::SigmaPoints { alpha: self.alpha, beta: self.beta, kappa: self.kappa, dimension }
    }
}

/// With `y₀ = g(m)` and `yⱼ± = g(m ± c Lⱼ)`, the textbook sums rearrange into
///
/// ```text
/// Zⱼ = (yⱼ₊ - yⱼ₋) / 2c        Dⱼ = (yⱼ₊ + yⱼ₋ - 2 y₀) / 2c²        d = Σ Dⱼ
/// μ = y₀ + d        U = L Zᵀ        S = Z Zᵀ + c² Σ (Dⱼ - s d)(Dⱼ - s d)ᵀ + min(w, 0) d dᵀ
/// ```
///
/// where `w = β + α² κ / n` and `s = 1/n - √(max(w, 0) / n c²)`.
impl<T: Float, G: Function<T>> GaussianFilter<T, G> for Ukf {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn moments(
        &self,
        integrand: &Integrand<'_, T, G, impl Context>,
    ) -> Result<impl Moments<T, G>, Error> {
        let scales = self.scales::<T>(integrand.dimension())?;
        let Scales { dimension, c, w, .. } = scales;
        if w < T::zero() {
            // A negative `w` needs a branch that the inlined fast path lacks, so leave that path
            // now.
            integrand.seldom(|| Ok(()))?;
        }
        let sampler = integrand.sampler()?;
        // If a point may have wrapped round an angle, take the sums again from points that are
        // closer to the mean.
        let mut is_drawn_in = false;
        let Sums { shift, slope, mut remainder } = loop {
            let (sums, may_wrap) = scales.sums(
                &sampler,
                #[inline(always)]
                |j| match is_drawn_in {
                    false => Ok([sampler.along(j, c)?, sampler.along(j, -c)?]),
                    true => integrand
                        .seldom(|| sampler.drawn_in(&|i| if i == j { c } else { T::zero() })),
                },
            )?;
            if is_drawn_in || !may_wrap {
                break sums;
            }
            is_drawn_in = integrand.seldom(|| Ok(true))?;
        };
        if w < T::zero() {
            let gain = of_count::<T>(dimension) / (c * c);
            remainder = integrand.seldom(|| {
                let narrowed = sampler.narrow(remainder, &slope, (-w, &shift, gain));
                narrowed.map_err(|_| self.refusal(dimension))
            })?;
        }
        sampler.finish(&shift, slope, remainder)
    }
}

/// The square root of a positive number, and otherwise zero. The root of a dual number has no
/// derivative at zero.
#[inline(always)]
fn root<T: Float>(square: T) -> T {
    if square > T::zero() { square.sqrt() } else { T::zero() }
}

/// The constants `c`, `s` and `w` of the unscented equations above.
#[derive(Clone, Copy)]
struct Scales<T> {
    dimension: usize,
    c: T,
    s: T,
    w: T,
}

impl<T: Float> Scales<T> {
    /// Returns `d`, `Z` and the sum of squares, and whether a point may have wrapped round an
    /// angle. `pair(j)` gives `yⱼ± - y₀`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn sums<G: Function<T>>(
        self,
        sampler: &Sampler<'_, T, G, impl Context>,
        mut pair: impl FnMut(usize) -> Result<[Scratch<T, DimOf<G::Output>>; 2], Error>,
    ) -> Result<(Sums<T, G>, bool), Error> {
        let (Self { dimension, c, s, .. }, (n, m)) = (self, sampler.sizes());
        let (per_slope, per_bend) = ((c + c).recip(), (c * (c + c)).recip());

        // Evaluate the model at all these points first, so that the evaluations can overlap.
        let (mut ahead, mut behind) = (zeros::<T, _, _>(m, n), zeros::<T, _, _>(m, n));
        for j in 0..n.value() {
            let [plus, minus] = pair(j)?;
            (0..m.value()).for_each(|i| (ahead[(i, j)], behind[(i, j)]) = (plus[i], minus[i]));
        }
        let slope = tabulate(m, n, |i, j| (ahead[(i, j)] - behind[(i, j)]) * per_slope);
        let bend = tabulate(m, n, |i, j| (ahead[(i, j)] + behind[(i, j)]) * per_bend);
        let mut shift = zeros::<T, _, _>(m, U1);
        for j in 0..n.value() {
            (0..m.value()).for_each(|i| shift[i] += bend[(i, j)]);
        }

        // The remaining axes are those of non-additive noise. Their `Dⱼ` are not stored, so they
        // are summed about a running mean.
        let (mut noise_bend, mut noise_axes) = (zeros::<T, _, _>(m, U1), T::zero());
        let (mut remainder, mut watch) = (sampler.squares(), sampler.watch(c));
        for j in n.value()..dimension {
            let [ahead, behind] = pair(j)?;
            let z = tabulate(m, U1, |i, _| (ahead[i] - behind[i]) * per_slope);
            let d = tabulate(m, U1, |i, _| (ahead[i] + behind[i]) * per_bend);
            (0..m.value()).for_each(|i| shift[i] += d[i]);
            if let Some(watch) = &mut watch {
                watch.note_axis(j, |i| (z[i], d[i]));
            }
            let weight = c * root(noise_axes / (noise_axes + T::one()));
            sampler.widen(&mut remainder, z);
            sampler.widen(&mut remainder, tabulate(m, U1, |i, _| weight * (d[i] - noise_bend[i])));
            noise_axes += T::one();
            noise_bend =
                tabulate(m, U1, |i, _| noise_bend[i] + (d[i] - noise_bend[i]) / noise_axes);
        }
        let mut may_wrap = sampler.input_may_wrap(c);
        if let Some(mut watch) = watch {
            for j in 0..n.value() {
                watch.note_axis(j, |i| (slope[(i, j)], bend[(i, j)]));
            }
            may_wrap |= sampler.output_may_wrap(&watch);
        }
        sampler.widen(&mut remainder, tabulate(m, n, |i, j| c * (bend[(i, j)] - s * shift[i])));
        if dimension > n.value() {
            sampler.widen(
                &mut remainder,
                tabulate(m, U1, |i, _| c * noise_axes.sqrt() * (noise_bend[i] - s * shift[i])),
            );
        }
        Ok((Sums { shift, slope, remainder }, may_wrap))
    }
}
