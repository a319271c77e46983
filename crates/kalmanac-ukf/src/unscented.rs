//! The `2n + 1` symmetric points.

use kalmanac_core::nalgebra::{Dim, U1};
use kalmanac_core::pool::{tabulate, zeros};
use kalmanac_core::{Context, Error, Float, Function, GaussianFilter, Integrand, Moments, check};

/// The unscented Kalman filter, on the mean and the `2n` points `m ± c Lⱼ`, `c² = α² (n + κ)`.
///
/// The default is `(α, β, κ) = (1, 2, 0)`. Covariances are built as sums of squares, so they stay
/// semidefinite even when the centre has a negative weight.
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
    /// A step on `n` variables also needs `n + kappa > 0` and `beta + alpha² kappa / n ≥ 0`.
    /// Otherwise a variance could come out negative, and it returns [`Error::SigmaPoints`].
    ///
    /// # Errors
    /// If `alpha` is not positive, or a parameter is not finite.
    pub fn new(alpha: f64, beta: f64, kappa: f64) -> Result<Self, Error> {
        check::positive("alpha", alpha)?;
        check::range("beta", beta, true, "finite")?;
        check::range("kappa", kappa, true, "finite")?;
        Ok(Self { alpha, beta, kappa })
    }

    /// The cubature rule: `2n` points of equal weight, which is `(α, β, κ) = (1, 0, 0)`.
    pub const fn cubature() -> Self {
        Self { alpha: 1.0, beta: 0.0, kappa: 0.0 }
    }

    /// `c`, and the `s` that makes `c² Σ (Dⱼ - s d)(Dⱼ - s d)ᵀ` the curvature's covariance.
    #[inline(always)]
    fn scales<T: Float>(&self, dimension: usize) -> Result<(T, T), Error> {
        let Self { alpha, beta, kappa } = *self;
        let [n, a, b, k] = [dimension as f64, alpha, beta, kappa].map(T::of);
        let (spread, centre) = (a * a * (n + k), b + a * a * k / n);
        if !(spread > T::zero()
            && centre >= T::zero()
            && spread.is_finite()
            && (centre / spread).is_finite())
        {
            return Err(Error::SigmaPoints { alpha, beta, kappa, dimension });
        }
        Ok((spread.sqrt(), n.recip() - kalmanac_core::kernel::root(centre / (spread * n))))
    }
}

/// With `y₀ = g(m)` and `yⱼ± = g(m ± c Lⱼ)`, the textbook sums rearrange into
///
/// ```text
/// Zⱼ = (yⱼ₊ - yⱼ₋) / 2c        Dⱼ = (yⱼ₊ + yⱼ₋ - 2 y₀) / 2c²        d = Σ Dⱼ
/// μ = y₀ + d        U = L Zᵀ        S = Z Zᵀ + c² Σ (Dⱼ - s d)(Dⱼ - s d)ᵀ
/// ```
///
/// where `s = 1/n - √((β + α² κ / n) / n c²)`.
impl<T: Float, G: Function<T>> GaussianFilter<T, G> for Ukf {
    #[inline(always)]
    fn moments(
        &self,
        integrand: &Integrand<'_, T, G, impl Context>,
    ) -> Result<impl Moments<T, G>, Error> {
        let (c, s) = self.scales::<T>(integrand.dimension())?;
        let sampler = integrand.sampler()?;
        let (n, m) = sampler.sizes();
        let (per_slope, per_bend) = ((c + c).recip(), (c * (c + c)).recip());

        let (mut slope, mut bend, mut shift) =
            (zeros(m, n), zeros::<T, _, _>(m, n), zeros::<T, _, _>(m, U1));
        let mut remainder = sampler.no_remainder();
        // The axes of noise inside the model have no columns, so their bends keep a running mean.
        let (mut noise_bend, mut noise_axes) = (zeros::<T, _, _>(m, U1), T::zero());
        for j in 0..integrand.dimension() {
            let (ahead, behind) = (sampler.along(j, c)?, sampler.along(j, -c)?);
            let z = tabulate(m, U1, |i, _| (ahead[i] - behind[i]) * per_slope);
            let d = tabulate(m, U1, |i, _| (ahead[i] + behind[i]) * per_bend);
            (0..m.value()).for_each(|i| shift[i] += d[i]);
            if j < n.value() {
                (0..m.value()).for_each(|i| (slope[(i, j)], bend[(i, j)]) = (z[i], d[i]));
            } else {
                let weight = c * kalmanac_core::kernel::root(noise_axes / (noise_axes + T::one()));
                sampler.widen(&mut remainder, z);
                sampler
                    .widen(&mut remainder, tabulate(m, U1, |i, _| weight * (d[i] - noise_bend[i])));
                noise_axes += T::one();
                noise_bend =
                    tabulate(m, U1, |i, _| noise_bend[i] + (d[i] - noise_bend[i]) / noise_axes);
            }
        }
        sampler.widen(&mut remainder, tabulate(m, n, |i, j| c * (bend[(i, j)] - s * shift[i])));
        if integrand.dimension() > n.value() {
            sampler.widen(
                &mut remainder,
                tabulate(m, U1, |i, _| c * noise_axes.sqrt() * (noise_bend[i] - s * shift[i])),
            );
        }
        Ok(sampler.finish(&shift, slope, remainder))
    }
}
