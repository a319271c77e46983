//! How a noise stores its covariance and the lower-triangular root of that.

use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::{Float, Matrix, Size, kernel};

/// The layout for this target.
#[cfg(not(target_os = "none"))]
pub type Matrices<T, N> = Whole<T, N>;

/// The layout for this target.
#[cfg(target_os = "none")]
pub type Matrices<T, N> = Packed<T, N>;

/// A layout.
pub trait Layout<T: Float, N: Size> {
    /// Stores these.
    fn new(covariance: Scratch<T, N, N>, factor: Scratch<T, N, N>) -> Self;

    /// Stores those of independent components.
    fn diagonal(size: N, variance: impl Fn(usize) -> T) -> Self;

    /// A matrix that a symmetric product can take for the covariance.
    fn base(&self) -> &Matrix<T, N, N>;

    /// The covariance.
    fn covariance(&self) -> Scratch<T, N, N>;

    /// The root.
    fn factor(&self) -> Scratch<T, N, N>;

    /// Both, if that takes no copy.
    fn borrowed(&self) -> Option<[&Matrix<T, N, N>; 2]>;

    /// Multiplies the covariance by `ratio`.
    fn scale(&mut self, ratio: T);
}

/// A matrix for each.
#[cfg(not(target_os = "none"))]
#[derive(Clone, Debug, PartialEq)]
pub struct Whole<T: Float, N: Size> {
    covariance: Scratch<T, N, N>,
    factor: Scratch<T, N, N>,
}

#[cfg(not(target_os = "none"))]
impl<T: Float, N: Size> Layout<T, N> for Whole<T, N> {
    #[inline(always)]
    fn new(covariance: Scratch<T, N, N>, factor: Scratch<T, N, N>) -> Self {
        Self { covariance, factor }
    }

    #[inline(always)]
    fn diagonal(size: N, variance: impl Fn(usize) -> T) -> Self {
        let factor = pool::diagonal(size, |i| kernel::root(variance(i)));
        Self { covariance: pool::diagonal(size, variance), factor }
    }

    #[inline(always)]
    fn base(&self) -> &Matrix<T, N, N> {
        &self.covariance
    }

    #[inline(always)]
    fn covariance(&self) -> Scratch<T, N, N> {
        self.covariance.clone()
    }

    #[inline(always)]
    fn factor(&self) -> Scratch<T, N, N> {
        self.factor.clone()
    }

    #[inline(always)]
    fn borrowed(&self) -> Option<[&Matrix<T, N, N>; 2]> {
        Some([&self.covariance, &self.factor])
    }

    #[inline]
    fn scale(&mut self, ratio: T) {
        let root = kernel::root(ratio);
        self.covariance.as_mut_slice().iter_mut().for_each(|entry| *entry *= ratio);
        self.factor.as_mut_slice().iter_mut().for_each(|entry| *entry *= root);
    }
}

/// One matrix for both, since each move of a model takes its size in stack again. It serves a
/// [`COMPACT`](kernel::COMPACT) target, whose symmetric products read only the lower triangle.
#[cfg(any(test, target_os = "none"))]
#[derive(Clone, Debug, PartialEq)]
pub struct Packed<T: Float, N: Size> {
    /// The covariance, and above its diagonal the transposed root.
    both: Scratch<T, N, N>,
    /// The diagonal of the root.
    deviations: Scratch<T, N>,
}

#[cfg(any(test, target_os = "none"))]
impl<T: Float, N: Size> Layout<T, N> for Packed<T, N> {
    #[inline(always)]
    fn new(mut both: Scratch<T, N, N>, factor: Scratch<T, N, N>) -> Self {
        let (size, n) = (both.shape_generic().0, both.nrows());
        for j in kernel::rolled_if(n > kernel::SMALL, 0..n) {
            for i in kernel::rolled_if(n > kernel::SMALL, 0..n) {
                if i < j {
                    both[(i, j)] = factor[(j, i)];
                }
            }
        }
        Self { both, deviations: pool::tabulate(size, nalgebra::U1, |i, _| factor[(i, i)]) }
    }

    #[inline(always)]
    fn diagonal(size: N, variance: impl Fn(usize) -> T) -> Self {
        let (mut both, mut deviations) = (pool::zeros(size, size), pool::zeros(size, nalgebra::U1));
        for i in kernel::rolled_if(size.value() > kernel::SMALL, 0..size.value()) {
            (both[(i, i)], deviations[i]) = (variance(i), kernel::root(variance(i)));
        }
        Self { both, deviations }
    }

    #[inline(always)]
    fn base(&self) -> &Matrix<T, N, N> {
        &self.both
    }

    fn covariance(&self) -> Scratch<T, N, N> {
        let mut covariance = self.both.clone();
        kernel::mirror(&mut covariance);
        covariance
    }

    #[inline(always)]
    fn factor(&self) -> Scratch<T, N, N> {
        let size = self.both.shape_generic().0;
        pool::tabulate(size, size, |i, j| match i.cmp(&j) {
            core::cmp::Ordering::Less => T::zero(),
            core::cmp::Ordering::Equal => self.deviations[i],
            core::cmp::Ordering::Greater => self.both[(j, i)],
        })
    }

    #[inline(always)]
    fn borrowed(&self) -> Option<[&Matrix<T, N, N>; 2]> {
        None
    }

    fn scale(&mut self, ratio: T) {
        let (n, root) = (self.both.nrows(), kernel::root(ratio));
        for j in 0..n {
            self.deviations[j] *= root;
            (0..n).for_each(|i| self.both[(i, j)] *= if i < j { root } else { ratio });
        }
    }
}

#[test]
fn either_layout_gives_back_what_it_was_given() {
    use nalgebra::{U3, matrix, vector};

    fn check<L: Layout<f64, U3>>() {
        let factor = matrix![2.0, 0.0, 0.0; -1.0, 3.0, 0.0; 5.0, 7.0, 0.5];
        let covariance = factor * factor.transpose();
        let mut stored = L::new(pool::Pooled(covariance), pool::Pooled(factor));
        assert_eq!(stored.base().lower_triangle(), covariance.lower_triangle());
        stored.scale(9.0);
        assert_eq!((stored.covariance().0, stored.factor().0), (covariance * 9.0, factor * 3.0));

        let (stored, diagonal) =
            (L::diagonal(U3, |i| (i * i) as f64), Matrix::<_, U3, U3>::from_diagonal);
        assert_eq!(stored.covariance().0, diagonal(&vector![0.0, 1.0, 4.0]));
        assert_eq!(stored.factor().0, diagonal(&vector![0.0, 1.0, 2.0]));
    }
    check::<Whole<f64, U3>>();
    check::<Packed<f64, U3>>();
}
