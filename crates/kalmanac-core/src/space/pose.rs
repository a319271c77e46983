//! The groups SE(2), SE(3) and SE₂(3).
//!
//! Each is a rotation `R` with vectors that it acts on. The exponential of a twist `(ρ, φ)` is
//! `(V(φ) ρ, exp φ)`, where `V` is the left Jacobian of the rotations. See Solà, Deray and
//! Atchuthan, *A micro Lie theory for state estimation in robotics*.

use kalmanac_math::pool::Recycle;
use kalmanac_math::{Float, Number};
use nalgebra::{
    Complex, DimName, Isometry2, Isometry3, SVector, U3, U6, U9, UnitQuaternion, Vector2, Vector3,
    Vector6,
};

use super::rotation::trigonometric;
use super::transport::report;
use super::{LieGroup, Point, So2, So3, Space};

/// The space of poses in the plane. Its points are nalgebra's `Isometry2`, and its tangent is
/// `[x, y, angle]` in the body's frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Se2;

/// The space of poses in three dimensions. Its points are nalgebra's `Isometry3`, and its tangent
/// is the translation and then the rotation, in the body's frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Se3;

/// SE₂(3), the space of each [`ExtendedPose`]. Its tangent is the position, the velocity and then
/// the rotation, in the body's frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Se23;

/// A pose with its velocity: a point of [`Se23`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ExtendedPose<S: Number = f64> {
    /// The position, in the world's frame.
    pub position: Vector3<S>,
    /// The velocity, in the world's frame.
    pub velocity: Vector3<S>,
    /// The rotation from the body's frame to the world's.
    pub attitude: UnitQuaternion<S>,
}

impl<S: Number> Recycle for ExtendedPose<S> {}

/// `V(angle)` in the plane, which turns and shrinks as a complex number does.
#[inline]
pub(super) fn chord<S: Number>(angle: S) -> Complex<S> {
    Complex::new(trigonometric(angle * angle, 1), angle * trigonometric(angle * angle, 2))
}

/// The left Jacobian `V(turn)` of rotations in space, as a function that multiplies a vector.
#[inline]
pub fn swept<S: Number>(turn: Vector3<S>) -> impl Fn(Vector3<S>) -> Vector3<S> {
    let [b, c] = [2, 3].map(|first| trigonometric(turn.dot(&turn), first));
    move |v| v + turn.cross(&(v * b + turn.cross(&v) * c))
}

/// The inverse of [`swept`]: a function that multiplies a vector by `V(turn)⁻¹`.
#[inline]
pub(super) fn unswept<S: Number>(turn: Vector3<S>) -> impl Fn(Vector3<S>) -> Vector3<S> {
    let [b, c, e] = [2, 3, 4].map(|first| trigonometric(turn.dot(&turn), first));
    let d = (c - e - e) / (b + b);
    move |v| v + turn.cross(&(turn.cross(&v) * d - v * S::of(0.5)))
}

/// A product of rotations, whose length does not drift.
#[inline]
fn unit<S: Number>(mut rotation: UnitQuaternion<S>) -> UnitQuaternion<S> {
    rotation.renormalize();
    rotation
}

impl LieGroup for So3 {
    #[inline]
    fn exp<S: Number>(twist: &Vector3<S>) -> UnitQuaternion<S> {
        Self::exp(twist)
    }

    #[inline]
    fn log<S: Number>(pose: &UnitQuaternion<S>) -> Vector3<S> {
        Self::log(pose)
    }

    #[inline]
    fn compose<S: Number>(a: &UnitQuaternion<S>, b: &UnitQuaternion<S>) -> UnitQuaternion<S> {
        unit(a * b)
    }

    #[inline]
    fn inverse<S: Number>(pose: &UnitQuaternion<S>) -> UnitQuaternion<S> {
        pose.inverse()
    }
}

impl LieGroup for Se2 {
    #[inline]
    fn exp<S: Number>(twist: &Vector3<S>) -> Isometry2<S> {
        let moved = chord(twist.z) * Complex::new(twist.x, twist.y);
        Isometry2::from_parts(Vector2::new(moved.re, moved.im).into(), super::So2::exp(twist.z))
    }

    #[inline]
    fn log<S: Number>(pose: &Isometry2<S>) -> Vector3<S> {
        let angle = pose.rotation.angle();
        let moved = Complex::new(pose.translation.x, pose.translation.y) / chord(angle);
        Vector3::new(moved.re, moved.im, angle)
    }

    #[inline]
    fn compose<S: Number>(a: &Isometry2<S>, b: &Isometry2<S>) -> Isometry2<S> {
        let mut product = a * b;
        product.rotation.renormalize();
        product
    }

    #[inline]
    fn inverse<S: Number>(pose: &Isometry2<S>) -> Isometry2<S> {
        pose.inverse()
    }
}

impl LieGroup for Se3 {
    #[inline]
    fn exp<S: Number>(twist: &Vector6<S>) -> Isometry3<S> {
        let [along, turn] = [0, 3].map(|at| twist.fixed_rows::<3>(at).into_owned());
        Isometry3::from_parts(swept(turn)(along).into(), So3::exp(&turn))
    }

    #[inline]
    fn log<S: Number>(pose: &Isometry3<S>) -> Vector6<S> {
        let turn = So3::log(&pose.rotation);
        let parts = [unswept(turn)(pose.translation.vector), turn];
        Vector6::from_fn(|i, _| parts[i / 3][i % 3])
    }

    #[inline]
    fn compose<S: Number>(a: &Isometry3<S>, b: &Isometry3<S>) -> Isometry3<S> {
        let product = a * b;
        Isometry3::from_parts(product.translation, unit(product.rotation))
    }

    #[inline]
    fn inverse<S: Number>(pose: &Isometry3<S>) -> Isometry3<S> {
        pose.inverse()
    }
}

impl LieGroup for Se23 {
    #[inline]
    fn exp<S: Number>(twist: &SVector<S, 9>) -> ExtendedPose<S> {
        let [along, faster, turn] = [0, 3, 6].map(|at| twist.fixed_rows::<3>(at).into_owned());
        let [position, velocity] = [along, faster].map(swept(turn));
        ExtendedPose { position, velocity, attitude: So3::exp(&turn) }
    }

    #[inline]
    fn log<S: Number>(pose: &ExtendedPose<S>) -> SVector<S, 9> {
        let turn = So3::log(&pose.attitude);
        let [along, faster] = [pose.position, pose.velocity].map(unswept(turn));
        SVector::from_fn(|i, _| [along, faster, turn][i / 3][i % 3])
    }

    #[inline]
    fn compose<S: Number>(a: &ExtendedPose<S>, b: &ExtendedPose<S>) -> ExtendedPose<S> {
        ExtendedPose {
            position: a.position + a.attitude * b.position,
            velocity: a.velocity + a.attitude * b.velocity,
            attitude: unit(a.attitude * b.attitude),
        }
    }

    #[inline]
    fn inverse<S: Number>(pose: &ExtendedPose<S>) -> ExtendedPose<S> {
        let attitude = pose.attitude.inverse();
        let [position, velocity] = [pose.position, pose.velocity].map(|v| attitude * -v);
        ExtendedPose { position, velocity, attitude }
    }
}

/// Makes a group the space with errors in the body's frame. It stores its vectors, then its
/// rotation.
macro_rules! body_frame {
    ($group:ty, $dim:ident, $point:ident, [$($($vector:ident).+),+], $turn:ident: $turns:ty) => {
        impl<S: Number> Point for $point<S> {
            type Scalar = S;
            type Space = $group;
        }

        impl Space for $group {
            type Dim = $dim;
            type Point<S: Number> = $point<S>;

            fn dim<S: Number>(_: &$point<S>) -> $dim {
                $dim
            }

            #[inline]
            fn origin<S: Number>(_: $dim) -> $point<S> {
                $point::identity()
            }

            #[inline]
            fn plus<S: Number>(point: &mut $point<S>, step: &[S]) {
                *point = Self::compose(point, &Self::exp(&SVector::from_column_slice(step)));
            }

            #[inline]
            fn minus<S: Number>(to: &$point<S>, from: &$point<S>, step: &mut [S]) {
                // Subtracting before turning keeps the digits of a short step far from the origin.
                let mut gap = *to;
                gap.$turn = from.$turn.inverse() * to.$turn;
                $(gap.$($vector).+ = from.$turn.inverse() * (to.$($vector).+ - from.$($vector).+);)+
                step.copy_from_slice(Self::log(&gap).as_slice());
            }

            #[inline]
            fn cast<A: Number, B: Number>(
                from: &$point<A>,
                to: &mut $point<B>,
                convert: impl Fn(A) -> B + Copy,
            ) {
                $(to.$($vector).+ = from.$($vector).+.map(convert);)+
                <$turns>::cast(&from.$turn, &mut to.$turn, convert);
            }

            fn reset<T: Float>(_: &$point<T>, _: &[T], _: &mut dyn FnMut(usize, usize, T)) {}

            #[inline(always)]
            fn is_angle<S: Number>(point: &$point<S>, component: usize) -> bool {
                component + 1 == $dim::DIM && <$turns>::is_angle(&point.$turn, 0)
            }

            #[inline(always)]
            fn is_rotation<S: Number>(_: &$point<S>, component: usize) -> bool {
                component + <$turns as Space>::Dim::DIM >= $dim::DIM
            }

            /// An error in a vector is in the body's frame, and the vector in the world's.
            fn chart_jacobian<T: Float>(
                point: &$point<T>,
                numbers: &[T],
                entry: &mut dyn FnMut(usize, usize, T),
            ) {
                let (turn, mut at) = (point.$turn.to_rotation_matrix().into_inner(), 0);
                $(
                    report(&turn, &mut |i, j, value| entry(at + i, at + j, value));
                    at += point.$($vector).+.len();
                )+
                let mut block = |i, j, value| entry(at + i, at + j, value);
                <$turns>::chart_jacobian(&point.$turn, &numbers[at..], &mut block);
            }

            /// The vectors as they are, since the logarithm would round them.
            #[inline]
            fn to_chart<S: Number>(point: &$point<S>, numbers: &mut [S]) {
                $(
                    let (part, numbers) = numbers.split_at_mut(point.$($vector).+.len());
                    part.copy_from_slice(point.$($vector).+.as_slice());
                )+
                <$turns>::to_chart(&point.$turn, numbers);
            }

            #[inline]
            fn from_chart<S: Number>(_: $dim, numbers: &[S]) -> $point<S> {
                let mut point = $point::identity();
                $(
                    let (part, numbers) = numbers.split_at(point.$($vector).+.len());
                    point.$($vector).+.copy_from_slice(part);
                )+
                point.$turn = <$turns>::from_chart(nalgebra::Const, numbers);
                point
            }
        }
    };
}

impl<S: Number> ExtendedPose<S> {
    /// The pose at rest at the origin, with no rotation.
    pub fn identity() -> Self {
        let zero = Vector3::zeros();
        Self { position: zero, velocity: zero, attitude: UnitQuaternion::identity() }
    }
}

body_frame!(Se2, U3, Isometry2, [translation.vector], rotation: So2);
body_frame!(Se3, U6, Isometry3, [translation.vector], rotation: So3);
body_frame!(Se23, U9, ExtendedPose, [position, velocity], attitude: So3);
