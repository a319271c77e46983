//! Carrying a covariance from the tangent space at one point to that at another.

use kalmanac_math::pool::{self, Scratch, tabulate};
use kalmanac_math::{Float, Matrix, Number, Size, kernel};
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

/// The inverse of the transport matrix, which carries a covariance from `point ⊕ step` back to
/// `point`.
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

/// The inverse of the matrix of [`Space::reset`].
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

/// The derivative of `point ⊕ step` by `point`, which on a group is an adjoint.
pub fn by_start<T: Float, X: Space>(point: &X::Point<T>, step: &[T]) -> Scratch<T, X::Dim, X::Dim> {
    derive::<T, X>(point, step, Argument::Point)
}

/// An argument of `⊕`.
#[derive(Clone, Copy)]
pub enum Argument {
    Point,
    Step,
}

impl Argument {
    /// Moves `point` by `step`, with this argument off by `nudge`.
    fn plus<S: Number, X: Space>(
        self,
        point: &mut X::Point<S>,
        step: impl Fn(usize) -> S,
        nudge: &[S],
    ) {
        let mut step = tabulate(X::dim(point), U1, |i, _| step(i));
        match self {
            Self::Point => X::plus(point, nudge),
            Self::Step => X::Dim::plus(&mut step.0, nudge),
        }
        X::plus(point, step.as_slice());
    }
}

/// The derivative of `point ⊕ step` by one argument, from `plus` and `minus` alone.
#[cfg(feature = "autodiff")]
pub fn derive<T: Float, X: Space>(
    point: &X::Point<T>,
    step: &[T],
    by: Argument,
) -> Scratch<T, X::Dim, X::Dim> {
    use super::autodiff::{OnDuals, jacobian};

    struct Plus<'a, T: Float, X: Space>(&'a X::Point<T>, &'a [T], Argument);

    impl<T: Float, X: Space> OnDuals<T> for Plus<'_, T, X> {
        type Input = X::Dim;
        type Output = X;

        fn call<S: kalmanac_math::Real>(
            &self,
            lift: impl Fn(T) -> S + Copy,
            nudge: &kalmanac_math::Vector<S, X::Dim>,
            y: &mut X::Point<S>,
        ) {
            X::cast(self.0, y, lift);
            self.2.plus::<S, X>(y, |i| lift(self.1[i]), nudge.as_slice());
        }
    }

    let (zero, end) = (pool::zeros(X::dim(point), U1), moved::<T, X>(point, step));
    pool::Pooled(jacobian(&Plus::<T, X>(point, step, by), &zero, &end))
}

/// The derivative of `point ⊕ step` by one argument, from `plus` and `minus` alone.
#[cfg(not(feature = "autodiff"))]
pub fn derive<T: Float, X: Space>(
    point: &X::Point<T>,
    step: &[T],
    by: Argument,
) -> Scratch<T, X::Dim, X::Dim> {
    let (size, width) = (X::dim(point), T::of(T::EPSILON).cbrt());
    let (end, mut matrix) = (moved::<T, X>(point, step), pool::zeros(size, size));
    for j in 0..step.len() {
        let [ahead, behind] = [width, -width].map(|width| {
            let nudge = tabulate(size, U1, |i, _| if i == j { width } else { T::zero() });
            let mut nudged = pool::copy(point);
            by.plus::<T, X>(&mut nudged.0, |i| step[i], nudge.as_slice());
            crate::space::difference::<T, X>(&nudged, &end)
        });
        (0..step.len()).for_each(|i| matrix[(i, j)] = (ahead[i] - behind[i]) / (width + width));
    }
    matrix
}
