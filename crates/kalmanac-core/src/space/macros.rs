//! Declaring spaces.

/// Declares a state or reading made of parts, each a fixed size, [`So2`](crate::So2),
/// [`So3`](crate::So3), a [`LieGroup`](crate::LieGroup) or another manifold.
///
/// `Name<S>` is a struct of nalgebra values with scalars `S`, and `Name` alone is its
/// [`Space`](crate::Space). The covariance takes the parts in the order given.
///
/// ```
/// use kalmanac_core::prelude::*;
///
/// manifold! {
///     /// Where a body is, and which way it faces.
///     pub struct Pose {
///         pub position: U3,
///         pub attitude: So3,
///     }
/// }
///
/// /// Where a landmark is, in the body's frame.
/// struct Sighting(Vector3<f64>);
///
/// impl Differentiable for Sighting {
///     type Input = Pose;
///     type Output = U3;
///
///     fn eval<S: Real>(&self, pose: &Pose<S>) -> Vector3<S> {
///         pose.attitude.inverse() * (self.0.cast() - pose.position)
///     }
/// }
///
/// let start = Pose { position: Vector3::zeros(), attitude: UnitQuaternion::identity() };
/// let belief: Gaussian<f64, Pose> = Gaussian::new(start, Matrix6::identity())?;
/// # Ok::<(), Error>(())
/// ```
#[macro_export]
macro_rules! manifold {
    (
        $(#[$attribute:meta])*
        $visibility:vis struct $name:ident {
            $($(#[$part_attribute:meta])* $part_visibility:vis $part:ident: $space:ty),+ $(,)?
        }
    ) => {
        $(#[$attribute])*
        #[derive(Clone, Copy, Debug, PartialEq)]
        $visibility struct $name<S: $crate::Number = f64> {
            $($(#[$part_attribute])* $part_visibility $part: $crate::PointOf<S, $space>,)+
        }

        $crate::impl_point!($name);

        #[allow(unused_assignments, reason = "the last part's offset is not read")]
        impl $crate::Space for $name {
            type Dim = $crate::nalgebra::Const<{ 0 $(+ $crate::manifold!(@size $space))+ }>;
            type Point<S: $crate::Number> = $name<S>;
            const FLAT: bool = true $(&& <$space as $crate::Space>::FLAT)+;
            const ALIGNMENT: $crate::backend::Alignment = $crate::backend::Alignment::of_parts(&[
                $((<$space as $crate::Space>::ALIGNMENT, $crate::manifold!(@size $space))),+
            ]);

            #[inline]
            fn dim<S: $crate::Number>(_: &$name<S>) -> Self::Dim {
                $crate::nalgebra::Const
            }

            #[inline]
            fn origin<S: $crate::Number>(_: Self::Dim) -> $name<S> {
                $name { $($part: <$space as $crate::Space>::origin($crate::nalgebra::Const),)+ }
            }

            $crate::manifold!(@steps inline, plus minus, $name, $($part: $space),+);
            $crate::manifold!(
                @steps cfg_attr(not(debug_assertions), inline(always)),
                plus_slightly minus_slightly, $name, $($part: $space),+
            );

            #[cfg_attr(not(debug_assertions), inline(always))]
            fn cast<A: $crate::Number, B: $crate::Number>(
                from: &$name<A>,
                to: &mut $name<B>,
                convert: impl Fn(A) -> B + Copy,
            ) {
                $(<$space as $crate::Space>::cast(&from.$part, &mut to.$part, convert);)+
            }

            #[inline]
            fn to_chart<S: $crate::Number>(point: &$name<S>, numbers: &mut [S]) {
                let mut at = 0;
                $(
                    let part = &mut numbers[at..][..$crate::manifold!(@size $space)];
                    <$space as $crate::Space>::to_chart(&point.$part, part);
                    at += part.len();
                )+
            }

            #[inline]
            fn from_chart<S: $crate::Number>(_: Self::Dim, numbers: &[S]) -> $name<S> {
                let mut at = 0;
                $name {$(
                    $part: {
                        let part = &numbers[at..][..$crate::manifold!(@size $space)];
                        at += part.len();
                        <$space as $crate::Space>::from_chart($crate::nalgebra::Const, part)
                    },
                )+}
            }

            fn keep_parts<S: $crate::Number>(
                from: &$name<S>,
                to: &mut $name<S>,
                stay: &dyn Fn(usize) -> bool,
            ) {
                let mut at = 0;
                $(
                    let own = |i| stay(at + i);
                    <$space as $crate::Space>::keep_parts(&from.$part, &mut to.$part, &own);
                    at += $crate::manifold!(@size $space);
                )+
            }

            fn write_name(to: &mut dyn ::core::fmt::Write) -> ::core::fmt::Result {
                let mut lead = "{";
                $(
                    ::core::write!(to, "{}{}: ", lead, ::core::stringify!($part))?;
                    $crate::backend::write_part::<$space>(to)?;
                    lead = ", ";
                )+
                to.write_str("}")
            }

            fn aligned_vectors<S: $crate::Number>(
                point: &$name<S>,
                each: &mut dyn FnMut($crate::backend::Aligned),
            ) {
                let mut at = 0;
                $(
                    let mut own = |vector: $crate::backend::Aligned| each(vector.after(at));
                    <$space as $crate::Space>::aligned_vectors(&point.$part, &mut own);
                    at += $crate::manifold!(@size $space);
                )+
            }

            $crate::manifold!(@blocks transport, $name, $($part: $space),+);
            $crate::manifold!(@blocks reset, $name, $($part: $space),+);
            $crate::manifold!(@blocks chart_jacobian, $name, $($part: $space),+);

            $crate::manifold!(@ask is_angle, $name, $($part: $space),+);
            $crate::manifold!(@ask is_rotation, $name, $($part: $space),+);
        }
    };
    (@ask $question:ident, $name:ident, $($part:ident: $space:ty),+) => {
        #[inline(always)]
        fn $question<S: $crate::Number>(point: &$name<S>, mut component: usize) -> bool {
            $(
                if component < $crate::manifold!(@size $space) {
                    return <$space as $crate::Space>::$question(&point.$part, component);
                }
                component -= $crate::manifold!(@size $space);
            )+
            false
        }
    };
    (@steps $inline:meta, $plus:ident $minus:ident, $name:ident, $($part:ident: $space:ty),+) => {
        #[$inline]
        fn $plus<S: $crate::Number>(point: &mut $name<S>, step: &[S]) {
            let mut at = 0;
            $(
                let part = &step[at..][..$crate::manifold!(@size $space)];
                <$space as $crate::Space>::$plus(&mut point.$part, part);
                at += part.len();
            )+
        }

        #[$inline]
        fn $minus<S: $crate::Number>(to: &$name<S>, from: &$name<S>, step: &mut [S]) {
            let mut at = 0;
            $(
                let part = &mut step[at..][..$crate::manifold!(@size $space)];
                <$space as $crate::Space>::$minus(&to.$part, &from.$part, part);
                at += part.len();
            )+
        }
    };
    (@blocks $method:ident, $name:ident, $($part:ident: $space:ty),+) => {
        fn $method<T: $crate::Float>(
            point: &$name<T>,
            step: &[T],
            entry: &mut dyn FnMut(usize, usize, T),
        ) {
            let mut at = 0;
            $(
                let part = &step[at..][..$crate::manifold!(@size $space)];
                let mut block = |i, j, value| entry(at + i, at + j, value);
                <$space as $crate::Space>::$method(&point.$part, part, &mut block);
                at += part.len();
            )+
        }
    };
    (@size $space:ty) => {
        <$crate::DimOf<$space> as $crate::nalgebra::DimName>::DIM
    };
}

/// Makes `Name<S>` the [`Point`](crate::Point) of a [`Space`](crate::Space) that you implement
/// for `Name<f64>`. The space can then be a state, a reading, or a part of a [`manifold!`].
///
/// `plus` and `minus` are differentiated, so they must be smooth at a zero step.
///
/// ```
/// use kalmanac_core::prelude::*;
/// use kalmanac_core::{Number, Space, impl_point};
///
/// /// A positive number, whose errors are ratios.
/// #[derive(Clone, Copy, Debug, PartialEq)]
/// struct Positive<S = f64>(S);
///
/// impl_point!(Positive);
///
/// impl Space for Positive {
///     type Dim = U1;
///     type Point<S: Number> = Positive<S>;
///
///     fn dim<S: Number>(_: &Positive<S>) -> U1 {
///         U1
///     }
///     fn origin<S: Number>(_: U1) -> Positive<S> {
///         Positive(S::one())
///     }
///     fn plus<S: Number>(point: &mut Positive<S>, step: &[S]) {
///         point.0 *= step[0].exp();
///     }
///     fn minus<S: Number>(to: &Positive<S>, from: &Positive<S>, step: &mut [S]) {
///         step[0] = (to.0 / from.0).ln();
///     }
///     fn cast<A: Number, B: Number>(
///         from: &Positive<A>,
///         to: &mut Positive<B>,
///         convert: impl Fn(A) -> B + Copy,
///     ) {
///         to.0 = convert(from.0);
///     }
/// }
///
/// assert!(Gaussian::new(Positive(2.0), matrix![0.01]).is_ok());
/// ```
#[macro_export]
macro_rules! impl_point {
    ($name:ident) => {
        impl<S: $crate::Number> $crate::pool::Recycle for $name<S> {}

        impl<S: $crate::Number> $crate::Point for $name<S> {
            type Scalar = S;
            type Space = $name<f64>;
        }
    };
}
