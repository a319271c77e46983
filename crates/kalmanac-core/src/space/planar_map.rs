//! A pose in the plane with its landmarks, which share one error of rotation.

use kalmanac_math::pool::Recycle;
use kalmanac_math::{Float, Number};
use nalgebra::{Complex, DVector, Dyn, Isometry2, Vector2};

use super::pose::chord;
use super::rotation::trigonometric;
use super::{Point, Space, wrap_angle};

/// The place of the heading.
const HEADING: usize = 2;

/// The state `[x, y, heading, x₁, y₁, x₂, y₂, …]` of a robot and its landmarks in the plane, for
/// SLAM. `Ekf` on it is the right-invariant EKF of Barrau and Bonnabel, *An EKF-SLAM algorithm with
/// consistency properties*.
///
/// The plain EKF becomes over-confident about the orientation of the whole map, though no sighting
/// can observe it. Here an error in the heading rotates every point with it, so that direction
/// stays unobservable.
///
/// Errors are expressed at the mean, in `x`, `y` and `heading`, so the covariance and the models on
/// [chosen components](crate::FilterExt) are those of the plain vector. A motion of the pose then
/// adds no noise to the landmarks, and only an update differs. A landmark's two coordinates must be
/// added and dropped together.
///
/// `PlanarMap<S>` is a point with scalars `S`, and `PlanarMap` alone is its [`Space`].
#[derive(Clone, Debug, PartialEq)]
pub struct PlanarMap<S: Number = f64>(DVector<S>);

impl<S: Number> PlanarMap<S> {
    /// The map with this pose and these landmarks.
    pub fn new(pose: Isometry2<S>, landmarks: &[Vector2<S>]) -> Self {
        let own = [pose.translation.x, pose.translation.y, wrap_angle(pose.rotation.angle())];
        let numbers = own.into_iter().chain(landmarks.iter().flatten().copied());
        Self(DVector::from_iterator(3 + 2 * landmarks.len(), numbers))
    }

    /// The robot's position and heading.
    pub fn pose(&self) -> Isometry2<S> {
        Isometry2::new(self.0.fixed_rows::<2>(0).into_owned(), self.0[HEADING])
    }

    /// The landmarks, in order.
    pub fn landmarks(&self) -> impl ExactSizeIterator<Item = Vector2<S>> {
        self.0.as_slice()[3..].chunks_exact(2).map(Vector2::from_column_slice)
    }

    /// The pose and the landmarks as one vector.
    pub fn as_vector(&self) -> &DVector<S> {
        &self.0
    }
}

/// Where each point starts, among `len` numbers.
fn points(len: usize) -> impl Iterator<Item = usize> {
    core::iter::once(0).chain((3..len).step_by(2))
}

impl<S: Number> Recycle for PlanarMap<S> {
    fn duplicate(&self) -> Self {
        Self(self.0.duplicate())
    }

    fn recycle(&mut self) {
        self.0.recycle();
    }
}

impl<S: Number> Point for PlanarMap<S> {
    type Scalar = S;
    type Space = PlanarMap;
}

impl Space for PlanarMap {
    type Dim = Dyn;
    type Point<S: Number> = PlanarMap<S>;
    const ITEMS: Option<(usize, usize)> = Some((3, 2));

    fn dim<S: Number>(point: &PlanarMap<S>) -> Dyn {
        Dyn(point.0.len())
    }

    fn origin<S: Number>(dim: Dyn) -> PlanarMap<S> {
        PlanarMap(Dyn::origin(Dyn(dim.0.max(3) | 1)))
    }

    /// The group's `exp(ξ) x`, where `ξ` is the twist that moves each point at the rate `step`.
    fn plus<S: Number>(point: &mut PlanarMap<S>, step: &[S]) {
        let (x, chord) = (&mut point.0, chord(step[HEADING]));
        x[HEADING] = wrap_angle(x[HEADING] + step[HEADING]);
        for at in points(x.len().min(step.len())) {
            let moved = chord * Complex::new(step[at], step[at + 1]);
            (x[at], x[at + 1]) = (x[at] + moved.re, x[at + 1] + moved.im);
        }
    }

    fn minus<S: Number>(to: &PlanarMap<S>, from: &PlanarMap<S>, step: &mut [S]) {
        Dyn::minus(&to.0, &from.0, step);
        step[HEADING] = wrap_angle(step[HEADING]);
        let back = chord(step[HEADING]).inv();
        for at in points(step.len()) {
            let rate = back * Complex::new(step[at], step[at + 1]);
            (step[at], step[at + 1]) = (rate.re, rate.im);
        }
    }

    fn cast<A: Number, B: Number>(
        from: &PlanarMap<A>,
        to: &mut PlanarMap<B>,
        convert: impl Fn(A) -> B + Copy,
    ) {
        Dyn::cast(&from.0, &mut to.0, convert);
    }

    /// A point moves by `V(θ) ρ`, so its error is `V dρ + V' ρ dθ`.
    fn transport<T: Float>(_: &PlanarMap<T>, step: &[T], entry: &mut dyn FnMut(usize, usize, T)) {
        let (turn, chord) = (step[HEADING], chord(step[HEADING]));
        let [a, b, c] = [1, 2, 3].map(|first| trigonometric(turn * turn, first));
        for at in points(step.len()) {
            let by_turn =
                Complex::new(turn * (c - b), a - b) * Complex::new(step[at], step[at + 1]);
            let columns = [(at, chord), (at + 1, chord * Complex::i()), (HEADING, by_turn)];
            for (column, slope) in columns {
                entry(at, column, slope.re);
                entry(at + 1, column, slope.im);
            }
        }
    }

    fn chart_jacobian<T: Float>(_: &PlanarMap<T>, _: &[T], _: &mut dyn FnMut(usize, usize, T)) {}

    #[inline(always)]
    fn is_angle<S: Number>(_: &PlanarMap<S>, component: usize) -> bool {
        component == HEADING
    }

    /// The invariant error is unchanged. Expressed at a point that has moved by `d`, an error in
    /// the heading then also moves that point along `d` rotated by a right angle.
    fn reset<T: Float>(_: &PlanarMap<T>, step: &[T], entry: &mut dyn FnMut(usize, usize, T)) {
        let chord = chord(step[HEADING]);
        for at in points(step.len()) {
            let moved = chord * Complex::new(step[at], step[at + 1]);
            entry(at, HEADING, -moved.im);
            entry(at + 1, HEADING, moved.re);
        }
    }

    fn to_chart<S: Number>(point: &PlanarMap<S>, numbers: &mut [S]) {
        numbers.copy_from_slice(point.0.as_slice());
    }

    fn from_chart<S: Number>(dim: Dyn, numbers: &[S]) -> PlanarMap<S> {
        let mut point = Self::origin(dim);
        Dyn::plus(&mut point.0, numbers);
        point.0[HEADING] = wrap_angle(point.0[HEADING]);
        point
    }
}
