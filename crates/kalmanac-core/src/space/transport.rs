//! Carrying a covariance from the tangent space at one point to that at another.

use kalmanac_math::pool::{self, Scratch, tabulate};
use kalmanac_math::{Float, Matrix, Size, kernel};
use nalgebra::U1;

use crate::space::{Space, moved};

/// [`Space::transport`] or [`Space::reset`].
pub trait Carry<T: Float, X: Space>:
    Fn(&X::Point<T>, &[T], &mut dyn FnMut(usize, usize, T)) + Copy
{
}

impl<T: Float, X: Space, C> Carry<T, X> for C where
    C: Fn(&X::Point<T>, &[T], &mut dyn FnMut(usize, usize, T)) + Copy
{
}

/// The matrix that `carry` reports.
#[inline]
pub fn matrix_of<T: Float, X: Space>(
    carry: impl Carry<T, X>,
    point: &X::Point<T>,
    step: &[T],
) -> Scratch<T, X::Dim, X::Dim> {
    let mut matrix = pool::diagonal(X::dim(point), |_| T::one());
    carry(point, step, &mut |row, column, value| matrix[(row, column)] = value);
    matrix
}

/// The matrix of [`Space::transport`].
#[inline]
pub fn transport<T: Float, X: Space>(
    point: &X::Point<T>,
    step: &[T],
) -> Scratch<T, X::Dim, X::Dim> {
    matrix_of::<T, X>(X::transport, point, step)
}

/// Its inverse, which carries a covariance from `point ⊕ step` back to `point`.
pub fn transport_back<T: Float, X: Space>(
    point: &X::Point<T>,
    step: &[T],
) -> Scratch<T, X::Dim, X::Dim> {
    kernel::solve(transport::<T, X>(point, step), pool::diagonal(X::dim(point), |_| T::one()))
}

/// The matrix of [`Space::reset`].
pub fn reset<T: Float, X: Space>(point: &X::Point<T>, step: &[T]) -> Scratch<T, X::Dim, X::Dim> {
    matrix_of::<T, X>(X::reset, point, step)
}

/// Its inverse.
pub fn reset_back<T: Float, X: Space>(
    point: &X::Point<T>,
    step: &[T],
) -> Scratch<T, X::Dim, X::Dim> {
    kernel::solve(reset::<T, X>(point, step), pool::diagonal(X::dim(point), |_| T::one()))
}

/// Reports every entry of `matrix`.
pub fn report<T: Float, N: Size>(matrix: &Matrix<T, N, N>, entry: &mut dyn FnMut(usize, usize, T)) {
    let size = matrix.nrows();
    (0..size).for_each(|j| (0..size).for_each(|i| entry(i, j, matrix[(i, j)])));
}

/// The matrix of [`Space::chart_jacobian`], unless it is the identity.
pub fn chart_jacobian<T: Float, X: Space>(
    point: &X::Point<T>,
    numbers: &[T],
) -> Option<Scratch<T, X::Dim, X::Dim>> {
    let (mut matrix, identity) = (None, || pool::diagonal(X::dim(point), |_| T::one()));
    X::chart_jacobian(point, numbers, &mut |row, column, value| {
        matrix.get_or_insert_with(identity)[(row, column)] = value;
    });
    matrix
}

/// [`Space::transport`], from `plus` and `minus` alone.
#[cfg(feature = "autodiff")]
pub fn derive<T: Float, X: Space>(
    point: &X::Point<T>,
    step: &[T],
    entry: &mut dyn FnMut(usize, usize, T),
) {
    use super::autodiff::{OnDuals, jacobian};

    struct Plus<'a, T: Float, X: Space>(&'a X::Point<T>);

    impl<T: Float, X: Space> OnDuals<T> for Plus<'_, T, X> {
        type Input = X::Dim;
        type Output = X;

        fn call<S: kalmanac_math::Real>(
            &self,
            lift: impl Fn(T) -> S + Copy,
            step: &kalmanac_math::Vector<S, X::Dim>,
            y: &mut X::Point<S>,
        ) {
            X::cast(self.0, y, lift);
            X::plus(y, step.as_slice());
        }
    }

    let at = tabulate(X::dim(point), U1, |i, _| step[i]);
    report(&jacobian(&Plus::<T, X>(point), &at, &moved::<T, X>(point, step)), entry);
}

/// [`Space::transport`], from `plus` and `minus` alone.
#[cfg(not(feature = "autodiff"))]
pub fn derive<T: Float, X: Space>(
    point: &X::Point<T>,
    step: &[T],
    entry: &mut dyn FnMut(usize, usize, T),
) {
    let (end, width) = (moved::<T, X>(point, step), T::of(T::EPSILON).cbrt());
    for j in 0..step.len() {
        let [ahead, behind] = [width, -width].map(|nudge| {
            let nudged =
                tabulate(X::dim(point), U1, |i, _| if i == j { step[i] + nudge } else { step[i] });
            crate::space::difference::<T, X>(&moved::<T, X>(point, nudged.as_slice()), &end)
        });
        (0..step.len()).for_each(|i| entry(i, j, (ahead[i] - behind[i]) / (width + width)));
    }
}
