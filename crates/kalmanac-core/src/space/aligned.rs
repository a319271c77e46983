//! Poses and landmarks whose errors are along the world's axes, and measured at the body.
//!
//! With `θ` the error of the rotation and `V` its left Jacobian, a step moves each vector `p` by
//! `V(θ) δp`. So a turn of the whole world, however large, is a straight line in the errors.

use core::fmt;
use core::ops::{Deref, DerefMut};

use kalmanac_math::pool::Recycle;
use kalmanac_math::scalar::sin_cos;
use kalmanac_math::{Float, Number};
use nalgebra::{DimName, Isometry3, Matrix3, U3, U6, U9, UnitQuaternion, Vector3};

use super::pose::{swept, unswept};
use super::transport::report;
use super::{ExtendedPose, Point, Se3, Se23, So3, Space, World};

/// An [`Se3`] or an [`Se23`] whose errors are along the world's axes, with the rotation error
/// centred on the body and not on the world's origin.
///
/// Its position error is the ordinary error of the position. So a prior covariance can be written
/// directly, and no precision is lost far from the origin.
///
/// Each update tests whether its sensor can observe a rotation of the whole world about x, y or z,
/// which takes 7 or 14 more evaluations of the model. A camera or a wheel encoder cannot. `Ekf` is
/// then the right-invariant EKF, which gains no false heading information from them. A satellite
/// fix can. `Ekf` then moves the position to the fix as the plain EKF does, and recovers from a
/// wrong heading as the left-invariant EKF does. For that recovery, the z axis must point up or
/// down.
///
/// `WorldAligned<Se3>` is the space, and `WorldAligned(pose)` a point of it, which derefs to the
/// pose.
#[derive(Clone, Copy, Debug, PartialEq)]
#[doc(alias("right-invariant"))]
pub struct WorldAligned<P>(pub P);

/// The position of a landmark in the world's frame. `Landmark` is the space, and `Landmark(place)`
/// a point of it.
///
/// As an item of a [`Growing`](crate::Growing) state whose head has a [`WorldAligned`] pose, it
/// shares the error of that pose's rotation. Sightings of it then give the filter no false heading
/// information, as those of a plain `U3` would. Anywhere else it is a plain vector.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Landmark<S: Number = f64>(pub Vector3<S>);

/// A vector of a state that turns with the world.
#[derive(Clone, Copy, Debug)]
pub struct Aligned {
    /// Its first component.
    pub first: usize,
    /// The first component of the rotation whose error it shares.
    pub turn: usize,
    /// Whether it is a position, and not a velocity.
    pub is_place: bool,
}

impl Aligned {
    /// The same vector, in a state that has so many components before.
    pub fn after(self, before: usize) -> Self {
        Self { first: before + self.first, turn: before + self.turn, ..self }
    }
}

/// What a space does when the whole world turns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Alignment {
    /// It has no world-aligned part.
    None,
    /// The error of its rotation, along the world's axes, starts at this component.
    Turn(usize),
    /// It has a list of world-aligned poses, and no rotation of its own.
    InItems,
    /// It is a [`Landmark`].
    Place,
}

impl Alignment {
    /// The alignment of a manifold whose parts have these alignments and sizes.
    pub const fn of_parts(parts: &[(Self, usize)]) -> Self {
        let (mut k, mut at) = (0, 0);
        while k < parts.len() {
            if let Self::Turn(first) = parts[k].0 {
                return Self::Turn(at + first);
            }
            (k, at) = (k + 1, at + parts[k].1);
        }
        Self::None
    }

    /// The alignment of a growing state with this head and these `items`.
    pub const fn with_items(self, items: Self) -> Self {
        match (self, items) {
            (Self::Turn(_) | Self::InItems, _) => self,
            (_, Self::Turn(_)) => Self::InItems,
            _ => Self::None,
        }
    }
}

impl<P> Deref for WorldAligned<P> {
    type Target = P;

    fn deref(&self) -> &P {
        &self.0
    }
}

impl<P> DerefMut for WorldAligned<P> {
    fn deref_mut(&mut self) -> &mut P {
        &mut self.0
    }
}

impl<P: Clone> Recycle for WorldAligned<P> {}

/// Makes `WorldAligned` of a group a space. Its vectors and its rotation begin at these components.
macro_rules! world_aligned {
    ($group:ty, $dim:ident, $point:ident, [$($($vector:ident).+ = $at:literal),+], $turn:ident = $last:literal) => {
        impl<S: Number> Point for WorldAligned<$point<S>> {
            type Scalar = S;
            type Space = WorldAligned<$group>;
        }

        impl Space for WorldAligned<$group> {
            type Dim = $dim;
            type Point<S: Number> = WorldAligned<$point<S>>;
            const ALIGNMENT: Alignment = Alignment::Turn($last);

            fn dim<S: Number>(_: &Self::Point<S>) -> $dim {
                $dim::name()
            }

            #[inline]
            fn origin<S: Number>(_: $dim) -> Self::Point<S> {
                WorldAligned($point::identity())
            }

            #[inline]
            fn plus<S: Number>(point: &mut Self::Point<S>, step: &[S]) {
                let turn = triple(step, $last);
                let along = swept(turn);
                $(point.0.$($vector).+ += along(triple(step, $at));)+
                point.0.$turn = So3::exp(&turn) * point.0.$turn;
                point.0.$turn.renormalize();
            }

            #[inline]
            fn minus<S: Number>(to: &Self::Point<S>, from: &Self::Point<S>, step: &mut [S]) {
                let turn = So3::log(&(to.0.$turn * from.0.$turn.inverse()));
                let back = unswept(turn);
                $(
                    let gap = back(to.0.$($vector).+ - from.0.$($vector).+);
                    step[$at..][..3].copy_from_slice(gap.as_slice());
                )+
                step[$last..][..3].copy_from_slice(turn.as_slice());
            }

            #[cfg_attr(not(debug_assertions), inline(always))]
            fn plus_slightly<S: Number>(point: &mut Self::Point<S>, step: &[S]) {
                $(point.0.$($vector).+ += triple(step, $at);)+
                turn_slightly(&mut point.0.$turn, triple(step, $last));
            }

            #[inline]
            fn cast<A: Number, B: Number>(
                from: &Self::Point<A>,
                to: &mut Self::Point<B>,
                convert: impl Fn(A) -> B + Copy,
            ) {
                <$group>::cast(&from.0, &mut to.0, convert);
            }

            fn reset<T: Float>(
                _: &Self::Point<T>,
                step: &[T],
                entry: &mut dyn FnMut(usize, usize, T),
            ) {
                let swing = swing(step, $last);
                for at in [$($at,)+ $last] {
                    report(&swing, &mut |i, j, value| entry(at + i, at + j, value));
                }
            }

            fn aligned_vectors<S: Number>(_: &Self::Point<S>, each: &mut dyn FnMut(Aligned)) {
                $(each(Aligned { first: $at, turn: $last, is_place: $at == 0 });)+
            }

            #[inline]
            fn to_chart<S: Number>(point: &Self::Point<S>, numbers: &mut [S]) {
                <$group>::to_chart(&point.0, numbers);
            }

            #[inline]
            fn from_chart<S: Number>(dim: $dim, numbers: &[S]) -> Self::Point<S> {
                WorldAligned(<$group>::from_chart(dim, numbers))
            }

            fn chart_jacobian<T: Float>(
                point: &Self::Point<T>,
                numbers: &[T],
                entry: &mut dyn FnMut(usize, usize, T),
            ) {
                let mut block = |i, j, value| entry($last + i, $last + j, value);
                World::<So3>::chart_jacobian(&World(point.0.$turn), &numbers[$last..], &mut block);
            }

            #[inline(always)]
            fn is_rotation<S: Number>(_: &Self::Point<S>, component: usize) -> bool {
                component >= $last
            }

            fn write_name(to: &mut dyn fmt::Write) -> fmt::Result {
                to.write_str(concat!("WorldAligned<", stringify!($group), ">"))
            }
        }
    };
}

world_aligned!(Se3, U6, Isometry3, [translation.vector = 0], rotation = 3);
world_aligned!(Se23, U9, ExtendedPose, [position = 0, velocity = 3], attitude = 6);

/// The rotation matrix for the z (heading) part of the rotation in `step`, which starts at the
/// component `turn`.
///
/// The reset after an update rotates the errors by it. A navigator's tilt error is correlated with
/// the biases of its sensors, and so must turn with the body, as in the left-invariant EKF. But its
/// heading error must stay about the vertical, so only the z part is used.
#[inline]
pub fn swing<T: Float>(step: &[T], turn: usize) -> Matrix3<T> {
    let (sin, cos) = sin_cos(step[turn + 2]);
    let (zero, one) = (T::zero(), T::one());
    Matrix3::new(cos, -sin, zero, sin, cos, zero, zero, zero, one)
}

/// The three components of `step` from `first` on.
#[inline(always)]
pub fn triple<S: Number>(step: &[S], first: usize) -> Vector3<S> {
    Vector3::new(step[first], step[first + 1], step[first + 2])
}

/// `exp(θ) q = (q⁻¹ exp(-θ))⁻¹`, to first order.
#[inline(always)]
fn turn_slightly<S: Number>(rotation: &mut UnitQuaternion<S>, turn: Vector3<S>) {
    rotation.inverse_mut();
    So3::plus_slightly(rotation, (-turn).as_slice());
    rotation.inverse_mut();
}

impl<S: Number> Recycle for Landmark<S> {}

impl<S: Number> Point for Landmark<S> {
    type Scalar = S;
    type Space = Landmark;
}

impl Space for Landmark {
    type Dim = U3;
    type Point<S: Number> = Landmark<S>;
    const FLAT: bool = true;
    const ALIGNMENT: Alignment = Alignment::Place;

    fn dim<S: Number>(_: &Landmark<S>) -> U3 {
        U3
    }

    fn origin<S: Number>(_: U3) -> Landmark<S> {
        Landmark(Vector3::zeros())
    }

    #[inline]
    fn plus<S: Number>(point: &mut Landmark<S>, step: &[S]) {
        U3::plus(&mut point.0, step);
    }

    #[inline]
    fn minus<S: Number>(to: &Landmark<S>, from: &Landmark<S>, step: &mut [S]) {
        U3::minus(&to.0, &from.0, step);
    }

    #[inline]
    fn cast<A: Number, B: Number>(
        from: &Landmark<A>,
        to: &mut Landmark<B>,
        convert: impl Fn(A) -> B + Copy,
    ) {
        U3::cast(&from.0, &mut to.0, convert);
    }
}
