//! Comparisons, small models, and loops over filters and forms.

use kalmanac::prelude::*;
use kalmanac::{Matrix, Vector};

/// A linear function of run-time size.
pub type Map<T = f64> = LinearMap<T, Dyn, Dyn>;

/// A filter that can run it.
pub trait AnyFilter<T: Float = f64>: GaussianFilter<T, Map<T>> + std::fmt::Debug {}

impl<T: Float, A: GaussianFilter<T, Map<T>> + std::fmt::Debug> AnyFilter<T> for A {}

/// Runs `$body` with `$form` naming each form that can hold a singular covariance.
#[macro_export]
macro_rules! each_form {
    (|$form:ident| $body:expr) => {
        $crate::each_form!([kalmanac::Covariance, kalmanac::Joseph, SquareRoot, Ud], |$form| $body)
    };
    ([$($each:ty),*], |$form:ident| $body:expr) => {{$({
        type $form = $each;
        println!("form {:?}", $form::default());
        $body;
    })*}};
}

/// The same for every form, the information form included.
#[macro_export]
macro_rules! all_forms {
    (|$form:ident| $body:expr) => {
        $crate::each_form!(
            [kalmanac::Covariance, kalmanac::Joseph, SquareRoot, Ud, Information],
            |$form| $body
        )
    };
}

/// Runs `$body` with `$filter` bound to each filter, or to each of those listed.
#[macro_export]
macro_rules! each_filter {
    (|$filter:ident| $body:expr) => {
        $crate::each_filter!(
            [Kf, Ekf, Ukf::default(), GaussHermite::new(3).unwrap()],
            |$filter| $body
        )
    };
    ([$($each:expr),*], |$filter:ident| $body:expr) => {{$({
        let $filter = $each;
        println!("filter {}", stringify!($each));
        $body;
    })*}};
}

/// Runs `$body` for each filter on each form.
#[macro_export]
macro_rules! each {
    (|$filter:ident, $form:ident| $body:expr) => {
        $crate::each_form!(|$form| $crate::each_filter!(|$filter| $body))
    };
}

/// A matrix of any size and scalar as a `DMatrix<f64>`.
pub fn plain<T: Float, R: Size, C: Size>(matrix: &Matrix<T, R, C>) -> DMatrix<f64> {
    DMatrix::from_fn(matrix.nrows(), matrix.ncols(), |i, j| matrix[(i, j)].to_f64())
}

/// Requires `max |got - expected| ≤ tolerance · max |expected|`, with matrices listed by column.
#[track_caller]
pub fn assert_close<T: Float>(got: &[T], expected: &[f64], tolerance: f64) {
    assert_eq!(got.len(), expected.len());
    let bound = tolerance * expected.iter().fold(0.0, |most: f64, x| most.max(x.abs()));
    let close =
        got.iter().zip(expected).all(|(got, expected)| (got.to_f64() - expected).abs() <= bound);
    assert!(close, "got {got:?}\nexpected {expected:?} within {bound:e}");
}

/// Requires this mean and covariance, each to a tolerance relative to its largest entry.
#[track_caller]
pub fn assert_belief<T: Float, N: Size, F: Form>(
    belief: &Belief<T, N, F>,
    mean: &[f64],
    covariance: &[f64],
    tolerance: f64,
) {
    assert_close(belief.mean().as_slice(), mean, tolerance);
    assert_close(belief.covariance().as_slice(), covariance, tolerance);
}

/// Requires that two beliefs agree.
#[track_caller]
pub fn assert_same<T: Float, N: Size, F: Form>(
    got: &Belief<T, N, F>,
    expected: &Belief<f64, impl Size, impl Form>,
    tolerance: f64,
) {
    assert_belief(got, expected.mean().as_slice(), expected.covariance().as_slice(), tolerance);
}

/// Requires an error whose message has each of these phrases.
#[track_caller]
pub fn assert_says<V>(result: Result<V, impl std::fmt::Display>, phrases: &[&str]) {
    let message = result.err().expect("an error").to_string();
    assert!(
        phrases.iter().all(|phrase| message.contains(phrase)),
        "{message:?} lacks one of {phrases:?}"
    );
}

/// A vector of run-time size.
pub fn column<T: Float>(values: &[f64]) -> Vector<T, Dyn> {
    DVector::from_iterator(values.len(), values.iter().map(|&x| T::of(x)))
}

/// A matrix of run-time size, listed by row.
pub fn rows<T: Float>(count: usize, values: &[f64]) -> DMatrix<T> {
    DMatrix::from_row_slice(count, values.len() / count, column::<T>(values).as_slice())
}

/// A belief of run-time size.
pub fn belief<T: Float, F: Form>(mean: &[f64], covariance: &[f64]) -> Belief<T, Dyn, F> {
    Belief::new(column::<T>(mean), rows::<T>(mean.len(), covariance)).unwrap()
}

/// A linear motion of run-time size.
pub fn motion<T: Float>(transition: &[f64], noise: &[f64]) -> LinearMotion<T, Dyn> {
    let n = noise.len().isqrt();
    Motion::linear(rows::<T>(n, transition), Noise::new(rows::<T>(n, noise)).unwrap()).unwrap()
}

/// A linear sensor of run-time size.
pub fn sensor<T: Float>(observation: &[f64], noise: &[f64]) -> LinearSensor<T, Dyn, Dyn> {
    let m = noise.len().isqrt();
    Sensor::linear(rows::<T>(m, observation), Noise::new(rows::<T>(m, noise)).unwrap()).unwrap()
}

/// The transition of a constant velocity over one second, row by row.
pub const CV: [f64; 4] = [1.0, 1.0, 0.0, 1.0];

/// The identity on two states.
pub const IDENTITY: [f64; 4] = [1.0, 0.0, 0.0, 1.0];
