//! Rotations in the plane and in space.

use kalmanac_math::scalar::sin_cos;
use kalmanac_math::{Float, Number};
use nalgebra::{Complex, Matrix3, Quaternion, U1, U3, UnitComplex, UnitQuaternion, Vector3};

use crate::space::{Point, Space};
use crate::tolerance::{SERIES_ANGLE, SERIES_TANGENT, SHORT_SERIES_ANGLE};

/// The space of planar rotations. Its points are nalgebra's `UnitComplex`, and its tangent is an
/// angle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct So2;

/// The space of rotations in three dimensions. Its points are nalgebra's `UnitQuaternion`, and its
/// tangent is a rotation vector in the body frame: `q ⊕ δ = q exp(δ)`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct So3;

/// `c₀ + c₁ x + c₂ x² + …`, for an `x` of at most 0.1 that is the square of a vector.
#[cfg_attr(not(debug_assertions), inline(always))]
fn series<S: Number>(x: S, coefficient: impl Fn(usize) -> f64) -> S {
    // On dual numbers each term is dear, and the later ones change no digit of a small turn.
    let (small, term) = (S::of(SHORT_SERIES_ANGLE), |k| S::of(coefficient(k)));
    let last = match x {
        _ if x.is_zero() => 1,
        _ if x < small && x > -small => 3,
        _ => 6,
    };
    let mut sum: S = term(last);
    for k in (0..last).rev() {
        sum = sum * x + term(k);
    }
    sum
}

/// `Σ (-x)ᵏ / (2k + first)!`, which for `x = θ²` and `first` = 0, 1, 2, 3 is `cos θ`, `sin θ / θ`,
/// `(1 - cos θ) / θ²` and `(θ - sin θ) / θ³`; and so on to 4. Near zero the series keeps digits and
/// derivatives.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn trigonometric<S: Number>(x: S, first: u32) -> S {
    const PER_FACTORIAL: [f64; 17] = {
        let (mut inverses, mut factorial, mut k) = ([1.0; 17], 1.0, 1);
        while k < 17 {
            factorial *= k as f64;
            inverses[k] = 1.0 / factorial;
            k += 1;
        }
        inverses
    };
    if x < S::of(SERIES_ANGLE) {
        return series(-x, |k| PER_FACTORIAL[2 * k + first as usize]);
    }
    let angle = x.sqrt();
    let value = if first.is_multiple_of(2) { sin_cos(angle).1 } else { sin_cos(angle).0 / angle };
    match first {
        0 | 1 => value,
        2 | 3 => (S::one() - value) / x,
        _ => (S::of(0.5) - (S::one() - value) / x) / x,
    }
}

impl So3 {
    /// The rotation by `|vector|` radians about `vector`.
    ///
    /// It equals `UnitQuaternion::from_scaled_axis`, and is quicker to differentiate at zero.
    #[inline]
    pub fn exp<S: Number>(vector: &Vector3<S>) -> UnitQuaternion<S> {
        let half = vector * S::of(0.5);
        let squared = half.dot(&half);
        UnitQuaternion::new_unchecked(Quaternion::from_parts(
            trigonometric(squared, 0),
            half * trigonometric(squared, 1),
        ))
    }

    /// The shortest rotation vector of `rotation`.
    #[inline]
    pub fn log<S: Number>(rotation: &UnitQuaternion<S>) -> Vector3<S> {
        let (w, vector) = if rotation.w < S::zero() {
            (-rotation.w, -rotation.imag())
        } else {
            (rotation.w, rotation.imag())
        };
        let squared = vector.dot(&vector);
        let half_per_sine = if squared < w * w * S::of(SERIES_TANGENT) {
            const PER_ODD: [f64; 7] =
                [1.0, 1.0 / 3.0, 0.2, 1.0 / 7.0, 1.0 / 9.0, 1.0 / 11.0, 1.0 / 13.0];
            series(-squared / (w * w), |k| PER_ODD[k]) / w
        } else {
            squared.sqrt().atan2(w) / squared.sqrt()
        };
        vector * (half_per_sine + half_per_sine)
    }
}

impl Space for So3 {
    type Dim = U3;
    type Point<S: Number> = UnitQuaternion<S>;

    #[inline(always)]
    fn is_rotation<S: Number>(_: &UnitQuaternion<S>, _: usize) -> bool {
        true
    }

    fn dim<S: Number>(_: &UnitQuaternion<S>) -> U3 {
        U3
    }

    fn origin<S: Number>(_: U3) -> UnitQuaternion<S> {
        UnitQuaternion::identity()
    }

    #[inline]
    fn plus<S: Number>(point: &mut UnitQuaternion<S>, step: &[S]) {
        *point *= Self::exp(&Vector3::from_column_slice(step));
        point.renormalize();
    }

    #[inline]
    fn minus<S: Number>(to: &UnitQuaternion<S>, from: &UnitQuaternion<S>, step: &mut [S]) {
        step.copy_from_slice(Self::log(&(from.inverse() * to)).as_slice());
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn cast<A: Number, B: Number>(
        from: &UnitQuaternion<A>,
        to: &mut UnitQuaternion<B>,
        convert: impl Fn(A) -> B + Copy,
    ) {
        *to = UnitQuaternion::new_unchecked(Quaternion::new(
            convert(from.w),
            convert(from.i),
            convert(from.j),
            convert(from.k),
        ));
    }

    /// `q (1, δ / 2)`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn plus_slightly<S: Number>(point: &mut UnitQuaternion<S>, step: &[S]) {
        let ([i, j, k, w], half) = (point.coords.data.0[0], S::of(0.5));
        let [x, y, z] = [step[0] * half, step[1] * half, step[2] * half];
        *point = UnitQuaternion::new_unchecked(Quaternion::new(
            w - i * x - j * y - k * z,
            i + w * x + j * z - k * y,
            j + w * y + k * x - i * z,
            k + w * z + i * y - j * x,
        ));
    }

    /// Twice the vector part of `from⁻¹ to`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn minus_slightly<S: Number>(to: &UnitQuaternion<S>, from: &UnitQuaternion<S>, step: &mut [S]) {
        let ([x, y, z, scalar], [i, j, k, w]) = (to.coords.data.0[0], from.coords.data.0[0]);
        let scale = S::of(2.0) / (i * i + j * j + k * k + w * w);
        let [i, j, k, w] = [i * scale, j * scale, k * scale, w * scale];
        step[0] = w * x - i * scalar - j * z + k * y;
        step[1] = w * y - j * scalar - k * x + i * z;
        step[2] = w * z - k * scalar - i * y + j * x;
    }

    /// The right Jacobian of the rotation group.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn transport<T: Float>(
        _: &UnitQuaternion<T>,
        step: &[T],
        entry: &mut dyn FnMut(usize, usize, T),
    ) {
        let step = Vector3::from_column_slice(step);
        let (cross, squared) = (step.cross_matrix(), step.dot(&step));
        let matrix = Matrix3::identity() - cross * trigonometric(squared, 2)
            + cross * cross * trigonometric(squared, 3);
        (0..9).for_each(|at| entry(at % 3, at / 3, matrix[at]));
    }
}

impl So2 {
    /// The rotation by `angle`.
    #[inline]
    pub(super) fn exp<S: Number>(angle: S) -> UnitComplex<S> {
        let (sin, cos) = sin_cos(angle);
        UnitComplex::from_cos_sin_unchecked(cos, sin)
    }
}

impl Space for So2 {
    type Dim = U1;
    type Point<S: Number> = UnitComplex<S>;
    const FLAT: bool = true;

    #[inline(always)]
    fn is_angle<S: Number>(_: &UnitComplex<S>, _: usize) -> bool {
        true
    }

    fn dim<S: Number>(_: &UnitComplex<S>) -> U1 {
        U1
    }

    fn origin<S: Number>(_: U1) -> UnitComplex<S> {
        UnitComplex::identity()
    }

    #[inline]
    fn plus<S: Number>(point: &mut UnitComplex<S>, step: &[S]) {
        *point *= Self::exp(step[0]);
        point.renormalize();
    }

    #[inline]
    fn minus<S: Number>(to: &UnitComplex<S>, from: &UnitComplex<S>, step: &mut [S]) {
        step[0] = (from.inverse() * to).angle();
    }

    #[inline]
    fn cast<A: Number, B: Number>(
        from: &UnitComplex<A>,
        to: &mut UnitComplex<B>,
        convert: impl Fn(A) -> B + Copy,
    ) {
        *to = UnitComplex::new_unchecked(Complex::new(convert(from.re), convert(from.im)));
    }
}

impl<S: Number> Point for UnitQuaternion<S> {
    type Scalar = S;
    type Space = So3;
}

impl<S: Number> Point for UnitComplex<S> {
    type Scalar = S;
    type Space = So2;
}
