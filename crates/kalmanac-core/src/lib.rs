#![doc = include_str!("../README.md")]
#![no_std]

#[cfg(feature = "alloc")]
extern crate alloc;
#[cfg(feature = "std")]
extern crate std;

pub mod backend;
mod belief;
mod check;
mod combine;
mod error;
mod filter;
mod integral;
mod integrands;
mod iteration;
mod model;
mod part;
mod space;
mod step;
mod tolerance;
mod tuning;
mod update;
mod verbs;

pub use belief::{Belief, Covariance, Form, Gaussian, Joseph, JosephGaussian};
pub use combine::Constrain;
#[cfg(feature = "alloc")]
pub use combine::{Association, Clutter};
pub use error::Error;
pub use filter::GaussianFilter;
pub use integral::{Context, Integrand, Moments, Sample, Sampler};
pub use iteration::{Convergence, Iterations, Stop};
// For the expansion of `impl_point!`.
#[doc(hidden)]
pub use kalmanac_math::pool;
pub use kalmanac_math::{Float, Matrix, Number, Real, Size, Vector};
pub use model::{
    Closure, Differentiable, Function, IntoVector, Jacobian, JacobianOf, Linear, LinearMap,
    LinearMotion, LinearSensor, Motion, NanAsMissing, NoJacobian, Noise, Parametric, Pattern,
    Reading, Sensor, WithNoise, WithParameters, from_fn,
};
pub use nalgebra;
pub use part::{Changeable, Components, Considering, MAX_STATES};
pub use space::{
    DimOf, ExtendedPose, Landmark, LieGroup, Point, PointOf, Se2, Se3, Se23, So2, So3, Space,
    World, WorldAligned, wrap_angle,
};
#[cfg(feature = "alloc")]
pub use space::{Growing, PlanarMap};
pub use step::{Expectation, Innovation, Wrappers};
pub use tuning::{ChiSquareTest, Confidence, Tuning, TuningReport};
pub use update::{Gated, Iterated, Robust, Sequential};
pub use verbs::FilterExt;

/// What a sigma-point rule needs beside a [`Sampler`], to keep its sums as squares and allocate
/// nothing. The manual's page on adding a filter has an example.
pub mod rule {
    pub use kalmanac_math::pool::{Scratch, tabulate, zeros};
    pub use kalmanac_math::scalar::of_count;

    pub use crate::integral::{Squares, Watch};
}

/// Everything that a program needs to write models and step beliefs, with nalgebra's common types.
pub mod prelude {
    pub use nalgebra::{
        ComplexField as _, Const, Dim as _, Isometry2, Isometry3, Matrix1, Matrix2, Matrix3,
        Matrix4, Matrix5, Matrix6, RealField as _, SMatrix, SVector, U1, U2, U3, U4, U5, U6, U7,
        U8, U9, UnitComplex, UnitQuaternion, Vector1, Vector2, Vector3, Vector4, Vector5, Vector6,
        matrix, vector,
    };
    #[cfg(feature = "alloc")]
    pub use nalgebra::{DMatrix, DVector, Dyn, dmatrix, dvector};
    // nalgebra's macros look for this name.
    pub use nalgebra;

    pub use crate::{
        Belief, Changeable, Confidence, Constrain, Differentiable, Error, FilterExt, Float, Form,
        Function, Gated, Gaussian, GaussianFilter, Innovation, Iterated, Iterations, Jacobian,
        JosephGaussian, LieGroup as _, LinearMap, LinearMotion, LinearSensor, Motion, NanAsMissing,
        Noise, Number as _, Parametric, Real, Robust, Se2, Se3, Se23, Sensor, Sequential, Size,
        So2, So3, Stop, Tuning, from_fn, manifold, wrap_angle,
    };
}
