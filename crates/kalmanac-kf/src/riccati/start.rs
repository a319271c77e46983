//! A stabilising gain, from which Newton's method starts.
//!
//! Whether a gain stabilises the filter depends only on `F` and `H`, and not on the noises. So this
//! takes the optimal gain for the simplest noises: independent ones, of one unit in every state and
//! reading. The units are derived from the model, so that the user's units do not matter.

use kalmanac_core::nalgebra::U1;
use kalmanac_core::{Error, Float, Matrix, Size, Vector};
use kalmanac_math::kernel::{self, Shared, inverse_or_zero, plain, transposed};
use kalmanac_math::pool::{Scratch, diagonal, tabulate};

use super::{Gain, MAX_DOUBLINGS, Model, has_vanished, row_lengths};

impl<T: Float, N: Size, M: Size> Model<T, N, M> {
    /// A gain that makes the filter stable. It fails if a mode that does not decay is unobserved,
    /// or if a reading has no variance.
    pub(super) fn stable_gain(&self) -> Result<Gain<T, N, M>, Error> {
        let (m, n) = self.h.shape_generic();

        // A reading's unit is the largest effect that any one noise has on it.
        let stirred = spread(&self.f, row_lengths(&self.q_root));
        let (moved, noise) = (largest_terms(&self.h, &stirred), row_lengths(&self.r_root));
        let reading_units = tabulate(m, U1, |j, _| moved[j].max(noise[j]));
        if let Some(component) = reading_units.iter().position(|unit| unit.is_zero()) {
            return Err(Error::SingularInnovation { component });
        }

        // A state's unit is the smallest change that moves some reading by one unit. A state that
        // moves no reading needs no gain.
        let per_reading = tabulate(m, U1, |j, _| reading_units[j].recip());
        let direct = largest_terms(&kernel::transpose(&self.h), &per_reading);
        let per_state = spread(&kernel::transpose(&self.f), direct);
        let state_units = tabulate(n, U1, |i, _| inverse_or_zero(per_state[i]));

        let f = tabulate(n, n, |i, j| per_state[i] * self.f[(i, j)] * state_units[j]);
        let h = tabulate(m, n, |i, j| per_reading[i] * self.h[(i, j)] * state_units[j]);
        let root = kernel::cholesky(Shared, &with_unit_noises(&f, &h)?.0);
        let root = tabulate(n, n, |i, j| state_units[i] * root[(i, j)]);
        Ok(self.best_gain(&root, &diagonal(m, |j| reading_units[j])))
    }
}

/// The predicted covariance `X` for `Q = I` and `R = I`, by doubling (Anderson, 1978). It obeys
/// `X = Aᵀ X (I + G X)⁻¹ A + I`, where `A = Fᵀ` and `G = Hᵀ H`. Each round composes that map with
/// itself, and `A` vanishes exactly when the limit is stable.
fn with_unit_noises<T: Float, N: Size, M: Size>(
    f: &Matrix<T, N, N>,
    h: &Matrix<T, M, N>,
) -> Result<Scratch<T, N, N>, Error> {
    let identity = diagonal(f.shape_generic().0, |_| T::one());
    let (mut a, mut g) = (kernel::transpose(f), kernel::gram(Shared, None, &kernel::transpose(h)));
    let mut x = identity.clone();
    for _ in 0..MAX_DOUBLINGS {
        if has_vanished(&a) {
            return Ok(x);
        }
        let w = kernel::add_product(Shared, &identity, &g, plain(&x));
        let (wa, wg) = (kernel::solve(w.clone(), a.clone()), kernel::solve(w, g.clone()));
        let awg = kernel::product(Shared, &a, plain(&wg));
        let ax = kernel::product(Shared, &kernel::transpose(&a), plain(&x));
        g = kernel::add_symmetric(Shared, Some(&g.0), &awg, transposed(&a));
        x = kernel::add_symmetric(Shared, Some(&x.0), &ax, plain(&wa));
        a = kernel::product(Shared, &a, plain(&wa));
    }
    Err(Error::NoSteadyState)
}

/// Propagates the magnitudes `sizes` through powers of `A`, and returns the largest that each
/// component reaches. It stops a few powers after the last component becomes nonzero, before an
/// unstable mode can swamp the rest.
fn spread<T: Float, N: Size>(a: &Matrix<T, N, N>, mut sizes: Scratch<T, N>) -> Scratch<T, N> {
    let mut idle = 0;
    while idle < 3 {
        idle += 1;
        let next = largest_terms(a, &sizes);
        for (size, &next) in sizes.iter_mut().zip(next.iter()) {
            if size.is_zero() && next > T::zero() {
                idle = 0;
            }
            *size = size.max(next);
        }
    }
    sizes
}

/// The largest term of each component of `A x`.
fn largest_terms<T: Float, R: Size, C: Size>(
    a: &Matrix<T, R, C>,
    x: &Vector<T, C>,
) -> Scratch<T, R> {
    tabulate(a.shape_generic().0, U1, |i, _| {
        (0..x.nrows()).fold(T::zero(), |most, j| most.max(a[(i, j)].abs() * x[j]))
    })
}
