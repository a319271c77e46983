//! Closures as models.

use core::fmt;
use core::marker::PhantomData;

use kalmanac_math::{Float, Matrix};

use super::{Function, Jacobian};
use crate::space::{DimOf, Point, PointOf, Space};

/// A model made of closures on plain floats. See [`from_fn`].
pub struct Closure<X, Y, F, J = NoJacobian> {
    function: F,
    jacobian: J,
    spaces: PhantomData<fn(X) -> Y>,
}

/// Marks a [`Closure`] that has no Jacobian.
#[derive(Clone, Copy, Debug)]
pub struct NoJacobian;

/// Makes a model's function from a closure. That is enough for sigma-point filters. For the EKF,
/// add a Jacobian with `with_jacobian`.
///
/// ```
/// use kalmanac_core::prelude::*;
///
/// let range = from_fn(|x: &Vector2<f64>| vector![x.norm()]);
/// assert_eq!(range.apply(&vector![3.0, 4.0]), vector![5.0]);
///
/// let range = range.with_jacobian(|x| x.transpose() / x.norm());
/// assert_eq!(range.jacobian(&vector![3.0, 4.0]), matrix![0.6, 0.8]);
/// ```
pub fn from_fn<In: Point, Out: Point<Scalar = In::Scalar>, F: Fn(&In) -> Out>(
    function: F,
) -> Closure<In::Space, Out::Space, F> {
    Closure { function, jacobian: NoJacobian, spaces: PhantomData }
}

impl<X: Space, Y: Space, F> Closure<X, Y, F> {
    /// Adds a hand-written Jacobian, with a row for each output and a column for each input.
    pub fn with_jacobian<T: Float, J>(self, jacobian: J) -> Closure<X, Y, F, J>
    where
        F: Fn(&PointOf<T, X>) -> PointOf<T, Y>,
        J: Fn(&PointOf<T, X>) -> Matrix<T, DimOf<Y>, DimOf<X>>,
    {
        Closure { function: self.function, jacobian, spaces: PhantomData }
    }
}

impl<T: Float, X: Space, Y: Space, F, J> Function<T> for Closure<X, Y, F, J>
where
    F: Fn(&PointOf<T, X>) -> PointOf<T, Y>,
{
    type Input = X;
    type Output = Y;

    #[inline(always)]
    fn apply(&self, x: &PointOf<T, X>) -> PointOf<T, Y> {
        (self.function)(x)
    }
}

#[diagnostic::do_not_recommend]
impl<T: Float, X: Space, Y: Space, F, J> Jacobian<T> for Closure<X, Y, F, J>
where
    F: Fn(&PointOf<T, X>) -> PointOf<T, Y>,
    J: Fn(&PointOf<T, X>) -> Matrix<T, DimOf<Y>, DimOf<X>>,
{
    #[inline(always)]
    fn jacobian(&self, x: &PointOf<T, X>) -> Matrix<T, DimOf<Y>, DimOf<X>> {
        (self.jacobian)(x)
    }
}

impl<X, Y, F: Clone, J: Clone> Clone for Closure<X, Y, F, J> {
    fn clone(&self) -> Self {
        Self {
            function: self.function.clone(),
            jacobian: self.jacobian.clone(),
            spaces: PhantomData,
        }
    }
}

impl<X, Y, F: Copy, J: Copy> Copy for Closure<X, Y, F, J> {}

impl<X, Y, F, J> fmt::Debug for Closure<X, Y, F, J> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Closure").finish_non_exhaustive()
    }
}
