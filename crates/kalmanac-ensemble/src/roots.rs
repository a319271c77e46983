//! Symmetric square roots. Of all the square roots, the symmetric one moves the members least, and
//! it preserves their mean.

use kalmanac_core::nalgebra::Dyn;
use kalmanac_core::{Matrix, Size};
use kalmanac_math::kernel::{self, Isa, Shared, plain, transposed};
use kalmanac_math::pool::{self, Pooled, Scratch};

use crate::tolerance::SETTLED_ROOT;

type Dense = Scratch<f64, Dyn, Dyn>;

/// `C^(-1/2)`, for a symmetric `C` whose eigenvalues lie between 1 and `largest`.
///
/// It is the coupled iteration of Newton and Schulz, which takes only products, with the scaling
/// of Chen and Chow (2014). The eigenvalues of `Z Y` lie between `least²` and 1, and go to 1:
///
/// ```text
/// T = α (3 I - α² Z Y) / 2        Y ← Y T        Z ← T Z
/// ```
#[inline(always)]
pub fn inverse_root<K: Isa, N: Size>(
    isa: K,
    matrix: &Matrix<f64, N, N>,
    largest: f64,
) -> Scratch<f64, N, N> {
    let (scale, n) = (largest.sqrt().recip(), matrix.nrows());
    let (mut y, mut z) = (kernel::scale_columns(isa, matrix, |_| scale * scale), None);
    let (mut t, mut least) = (y.clone(), scale);
    loop {
        let alpha = (3.0 / (1.0 + least + least * least)).sqrt();
        let (linear, cubic) = (1.5 * alpha, -0.5 * alpha.powi(3));
        t.as_mut_slice().iter_mut().for_each(|entry| *entry *= cubic);
        t.as_mut_slice().iter_mut().step_by(n + 1).for_each(|entry| *entry += linear);
        let next: Scratch<f64, N, N> = match &z {
            Some(Pooled(z)) => kernel::product(isa, &t, plain(z)),
            None => t.clone(),
        };
        least *= linear + cubic * least * least;
        if 1.0 - least < SETTLED_ROOT {
            return kernel::scale_columns(isa, &next, |_| scale);
        }
        y = kernel::product(isa, &y, plain(&t));
        (t, z) = (kernel::product(isa, &next, plain(&y)), Some(next));
    }
}

/// `(L Lᵀ)^(1/2)`, for any `L` of norm at most 1.
///
/// Jacobi's rotations make its columns `gⱼ` orthogonal, and the root is then `Σ gⱼ gⱼᵀ / |gⱼ|`.
/// `L Lᵀ` is never formed, so a direction with zero variance keeps zero variance.
#[inline]
pub fn symmetric_root(mut factor: Dense) -> Dense {
    let n = factor.nrows();
    kernel::orthogonalize(factor.as_mut_slice(), n);
    let lengths = pool::tabulate(Dyn(n), Dyn(1), |j, _| factor.column(j).norm());
    let directions =
        kernel::scale_columns(Shared, &factor, |j| kernel::inverse_or_zero(lengths[j]));
    kernel::product(Shared, &directions, transposed(&factor))
}

#[test]
fn both_roots_are_those_of_the_eigenvalues() {
    use kalmanac_core::nalgebra::DMatrix;

    let axes = DMatrix::from_fn(9, 9, |i, j| ((i * i + 7 * j * (i + 1)) as f64).sin()).qr().q();
    let along = |value: &dyn Fn(f64) -> f64| {
        let values =
            DMatrix::from_fn(9, 9, |i, j| if i == j { value(i as f64 / 8.0) } else { 0.0 });
        &axes * values * axes.transpose()
    };
    for largest in [1.0, 1.0 + 1e-9, 1.5, 40.0, 1e5_f64] {
        let root = inverse_root::<_, Dyn>(Shared, &along(&|share| largest.powf(share)), largest);
        assert!((&root.0 - along(&|share| largest.powf(-share / 2.0))).amax() < 1e-11, "{largest}");
    }
    let graded = along(&|share| if share < 0.2 { 0.0 } else { 1e-12_f64.powf(1.0 - share) });
    assert!((&symmetric_root(pool::copy(&(&graded * &axes))).0 - graded).amax() < 1e-14);
}
