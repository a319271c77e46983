//! Lie groups, with the error in the body's frame or the world's.

use core::fmt;
use core::ops::{Deref, DerefMut};

use kalmanac_math::pool::{self, Recycle};
use kalmanac_math::{Float, Number, Vector, kernel};
use nalgebra::U1;

use super::{DimOf, Point, Se2, Se3, Se23, So3, Space, chart_jacobian, difference};

/// A group of rotations or poses: [`So3`], [`Se2`], [`Se3`] or [`Se23`]. The trait is sealed.
///
/// As a space, each has its error in the body's frame: `x ⊕ δ = x exp(δ)`. [`World`] puts it in the
/// world's. `Ekf` on the first is the left-invariant EKF, and on the second the right-invariant
/// one.
///
/// `exp`, `log`, `compose` and `inverse` all have correct derivatives at the identity, so models
/// can use them.
pub trait LieGroup: Space + sealed::Sealed {
    /// The exponential map: the pose that a constant `twist` reaches in unit time. The rotation
    /// comes last in the twist.
    fn exp<S: Number>(twist: &Vector<S, DimOf<Self>>) -> Self::Point<S>;

    /// The logarithm map: the twist that reaches `pose`, with a rotation of at most half a turn.
    fn log<S: Number>(pose: &Self::Point<S>) -> Vector<S, DimOf<Self>>;

    /// The product `a b`: `b` is given in the frame of `a`.
    fn compose<S: Number>(a: &Self::Point<S>, b: &Self::Point<S>) -> Self::Point<S>;

    /// The inverse of `pose` in the group.
    fn inverse<S: Number>(pose: &Self::Point<S>) -> Self::Point<S>;
}

mod sealed {
    pub trait Sealed {}
    impl Sealed for super::So3 {}
    impl Sealed for super::Se2 {}
    impl Sealed for super::Se3 {}
    impl Sealed for super::Se23 {}
}

/// A [`LieGroup`] with its error in the world's frame: `x ⊕ δ = exp(δ) x`.
///
/// `World<Se3>` is the space, and `World(pose)` a point of it, which derefs to the pose. Choose it
/// for sensors that see the world from the body, such as cameras; and the body's frame for those
/// that see the body from the world, such as satellites.
///
/// The rotation error of a pose is about the world's origin, so its translation error is not the
/// error of its position. [`WorldAligned`](crate::WorldAligned) gives the same filter without that
/// drawback.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct World<P>(pub P);

impl<P> Deref for World<P> {
    type Target = P;

    fn deref(&self) -> &P {
        &self.0
    }
}

impl<P> DerefMut for World<P> {
    fn deref_mut(&mut self) -> &mut P {
        &mut self.0
    }
}

impl<P: Clone> Recycle for World<P> {}

impl<P: Point<Space: LieGroup>> Point for World<P> {
    type Scalar = P::Scalar;
    type Space = World<P::Space>;
}

impl<G: LieGroup> Space for World<G> {
    type Dim = G::Dim;
    type Point<S: Number> = World<G::Point<S>>;

    fn dim<S: Number>(point: &Self::Point<S>) -> G::Dim {
        G::dim(&point.0)
    }

    fn origin<S: Number>(dim: G::Dim) -> Self::Point<S> {
        World(G::origin(dim))
    }

    #[inline]
    fn plus<S: Number>(point: &mut Self::Point<S>, step: &[S]) {
        let twist = pool::tabulate(G::dim(&point.0), U1, |i, _| step[i]);
        point.0 = G::compose(&G::exp(&twist), &point.0);
    }

    #[inline]
    fn minus<S: Number>(to: &Self::Point<S>, from: &Self::Point<S>, step: &mut [S]) {
        step.copy_from_slice(G::log(&G::compose(&to.0, &G::inverse(&from.0))).as_slice());
    }

    #[inline]
    fn cast<A: Number, B: Number>(
        from: &Self::Point<A>,
        to: &mut Self::Point<B>,
        convert: impl Fn(A) -> B + Copy,
    ) {
        G::cast(&from.0, &mut to.0, convert);
    }

    fn reset<T: Float>(_: &Self::Point<T>, _: &[T], _: &mut dyn FnMut(usize, usize, T)) {}

    #[inline]
    fn to_chart<S: Number>(point: &Self::Point<S>, numbers: &mut [S]) {
        G::to_chart(&point.0, numbers);
    }

    #[inline]
    fn from_chart<S: Number>(dim: G::Dim, numbers: &[S]) -> Self::Point<S> {
        World(G::from_chart(dim, numbers))
    }

    /// The chart Jacobian for the body's frame, times the adjoint `Ad x⁻¹` that takes the error to
    /// that frame. The adjoint has the columns `log(x⁻¹ exp(e) x)`.
    fn chart_jacobian<T: Float>(
        point: &Self::Point<T>,
        numbers: &[T],
        entry: &mut dyn FnMut(usize, usize, T),
    ) {
        let (size, Some(body)) = (G::dim(&point.0), chart_jacobian::<T, G>(&point.0, numbers))
        else {
            return;
        };
        for j in 0..numbers.len() {
            let axis = pool::tabulate(size, U1, |i, _| if i == j { T::one() } else { T::zero() });
            let error = difference::<T, G>(&G::compose(&G::exp(&axis), &point.0), &point.0);
            let column = kernel::product(kernel::Shared, &body, kernel::plain(&error));
            (0..numbers.len()).for_each(|i| entry(i, j, column[i]));
        }
    }

    #[inline(always)]
    fn is_angle<S: Number>(point: &Self::Point<S>, component: usize) -> bool {
        G::is_angle(&point.0, component)
    }

    #[inline(always)]
    fn is_rotation<S: Number>(point: &Self::Point<S>, component: usize) -> bool {
        G::is_rotation(&point.0, component)
    }

    fn write_name(to: &mut dyn fmt::Write) -> fmt::Result {
        to.write_str("World<")?;
        G::write_name(to)?;
        to.write_str(">")
    }
}
