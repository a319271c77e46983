//! Each space as a body in a world, with one motion and one sensor that serve them all.

use std::marker::PhantomData;

use kalmanac::nalgebra::Point3;
use kalmanac::prelude::*;
use kalmanac::{
    ExtendedPose, Growing, Landmark, Number, PlanarMap, PointOf, Space, World, WorldAligned,
};

/// A space whose points are bodies.
pub trait Scene: Space {
    /// The components of a twist in space that it has.
    const AXES: &[usize];
    /// Its degrees of freedom.
    const SIZE: usize;
    /// Those that are rotations.
    const TURNS: &[usize];
    /// Those that a belief must mark as angles.
    const MARKS: &[usize] = &[];

    /// Some point of its size.
    fn start() -> PointOf<f64, Self> {
        Self::origin(Self::Dim::from_usize(Self::SIZE))
    }

    /// The body after the `world` has moved, and it has made a `step` of its own.
    fn moved<S: Number>(
        x: &PointOf<S, Self>,
        world: &Vector6<f64>,
        step: &Vector6<f64>,
    ) -> PointOf<S, Self>;

    /// Where three of its points are in the world.
    fn points<S: Number>(x: &PointOf<S, Self>) -> [Vector3<S>; 3];
}

const PLANE: &[usize] = &[0, 1, 5];
const SPACE: &[usize] = &[0, 1, 2, 3, 4, 5];

fn in_plane<S: Number>(twist: &Vector6<f64>) -> Isometry2<S> {
    Se2::exp(&vector![twist[0], twist[1], twist[5]].map(S::of))
}

fn in_space<S: Number>(twist: &Vector6<f64>) -> Isometry3<S> {
    Se3::exp(&twist.map(S::of))
}

fn corners<S: Number>(pose: &Isometry3<S>) -> [Vector3<S>; 3] {
    [[0.5, 0.0, 0.0], [3.0, 1.0, 0.0], [-1.0, 2.0, 0.0]]
        .map(|at| (pose * Point3::from(at.map(S::of))).coords)
}

impl Scene for Se2 {
    const AXES: &[usize] = PLANE;
    const SIZE: usize = 3;
    const TURNS: &[usize] = &[2];

    fn moved<S: Number>(
        x: &Isometry2<S>,
        world: &Vector6<f64>,
        step: &Vector6<f64>,
    ) -> Isometry2<S> {
        in_plane(world) * x * in_plane(step)
    }

    fn points<S: Number>(x: &Isometry2<S>) -> [Vector3<S>; 3] {
        let flat = corners(&Isometry3::<S>::identity());
        flat.map(|at| (x.translation.vector + x.rotation * at.xy()).push(S::zero()))
    }
}

impl Scene for Se3 {
    const AXES: &[usize] = SPACE;
    const SIZE: usize = 6;
    const TURNS: &[usize] = &[3, 4, 5];

    fn moved<S: Number>(
        x: &Isometry3<S>,
        world: &Vector6<f64>,
        step: &Vector6<f64>,
    ) -> Isometry3<S> {
        in_space(world) * x * in_space(step)
    }

    fn points<S: Number>(x: &Isometry3<S>) -> [Vector3<S>; 3] {
        corners(x)
    }
}

impl Scene for So3 {
    const AXES: &[usize] = &[3, 4, 5];
    const SIZE: usize = 3;
    const TURNS: &[usize] = &[0, 1, 2];

    fn moved<S: Number>(
        x: &UnitQuaternion<S>,
        world: &Vector6<f64>,
        step: &Vector6<f64>,
    ) -> UnitQuaternion<S> {
        in_space(world).rotation * x * in_space(step).rotation
    }

    fn points<S: Number>(x: &UnitQuaternion<S>) -> [Vector3<S>; 3] {
        corners(&Isometry3::from_parts(Vector3::zeros().into(), *x))
    }
}

impl Scene for Se23 {
    const AXES: &[usize] = SPACE;
    const SIZE: usize = 9;
    const TURNS: &[usize] = &[6, 7, 8];

    fn moved<S: Number>(
        x: &ExtendedPose<S>,
        world: &Vector6<f64>,
        step: &Vector6<f64>,
    ) -> ExtendedPose<S> {
        let pose = Se3::moved(&Isometry3::from_parts(x.position.into(), x.attitude), world, step);
        let velocity = in_space::<S>(world).rotation * x.velocity;
        ExtendedPose { position: pose.translation.vector, velocity, attitude: pose.rotation }
    }

    fn points<S: Number>(x: &ExtendedPose<S>) -> [Vector3<S>; 3] {
        let [a, b, c] = corners(&Isometry3::from_parts(x.position.into(), x.attitude));
        [a, b, c + x.velocity]
    }
}

impl<G: Scene + kalmanac::LieGroup> Scene for World<G> {
    const AXES: &[usize] = G::AXES;
    const SIZE: usize = G::SIZE;
    const TURNS: &[usize] = G::TURNS;

    fn moved<S: Number>(
        x: &PointOf<S, Self>,
        world: &Vector6<f64>,
        step: &Vector6<f64>,
    ) -> PointOf<S, Self> {
        World(G::moved(&x.0, world, step))
    }

    fn points<S: Number>(x: &PointOf<S, Self>) -> [Vector3<S>; 3] {
        G::points(&x.0)
    }
}

/// `[x, y, heading]`.
impl Scene for U3 {
    const AXES: &[usize] = PLANE;
    const SIZE: usize = 3;
    const TURNS: &[usize] = &[2];
    const MARKS: &[usize] = &[2];

    fn moved<S: Number>(x: &Vector3<S>, world: &Vector6<f64>, step: &Vector6<f64>) -> Vector3<S> {
        let pose = Se2::moved(&Isometry2::new(x.xy(), x.z), world, step);
        pose.translation.vector.push(pose.rotation.angle())
    }

    fn points<S: Number>(x: &Vector3<S>) -> [Vector3<S>; 3] {
        Se2::points(&Isometry2::new(x.xy(), x.z))
    }
}

/// With two landmarks, of which the sensor sees the second.
impl Scene for PlanarMap {
    const AXES: &[usize] = PLANE;
    const SIZE: usize = 7;
    const TURNS: &[usize] = &[2];

    fn moved<S: Number>(
        x: &PlanarMap<S>,
        world: &Vector6<f64>,
        step: &Vector6<f64>,
    ) -> PlanarMap<S> {
        let frame = in_plane::<S>(world);
        let posts =
            Vec::from_iter(x.landmarks().map(|at| frame.translation.vector + frame.rotation * at));
        PlanarMap::new(Se2::moved(&x.pose(), world, step), &posts)
    }

    fn points<S: Number>(x: &PlanarMap<S>) -> [Vector3<S>; 3] {
        let [a, b, _] = Se2::points(&x.pose());
        [a, b, x.landmarks().nth(1).unwrap().push(S::zero())]
    }
}

manifold! {
    pub struct Towed {
        pub tractor: Se2,
        pub hitch: So2,
    }
}

/// A manifold with two past poses, of which the sensor sees the second.
impl Scene for Growing<Towed, Se2> {
    const AXES: &[usize] = PLANE;
    const SIZE: usize = 10;
    const TURNS: &[usize] = &[2, 3, 6, 9];

    fn moved<S: Number>(
        x: &PointOf<S, Self>,
        world: &Vector6<f64>,
        step: &Vector6<f64>,
    ) -> PointOf<S, Self> {
        let head = Towed { tractor: Se2::moved(&x.head.tractor, world, step), ..x.head };
        Growing { head, items: x.items.iter().map(|pose| in_plane(world) * pose).collect() }
    }

    fn points<S: Number>(x: &PointOf<S, Self>) -> [Vector3<S>; 3] {
        let trailer = Se2::points(&(x.head.tractor * x.head.hitch));
        [Se2::points(&x.head.tractor)[0], trailer[1], Se2::points(&x.items[1])[2]]
    }
}

/// A navigator's pose, a past pose and a landmark.
pub type Charted<S = f64> = Growing<Growing<WorldAligned<Se23>, WorldAligned<Se3>>, Landmark, S>;

impl Scene for Charted {
    /// Its z axis stays vertical.
    const AXES: &[usize] = &[0, 1, 2, 5];
    const SIZE: usize = 18;
    const TURNS: &[usize] = &[6, 7, 8, 12, 13, 14];

    fn start() -> Charted {
        let (head, past) = (ExtendedPose::identity(), WorldAligned(Isometry3::identity()));
        let head = Growing { head: WorldAligned(head), items: vec![past] };
        Growing { head, items: vec![Landmark(Vector3::zeros())] }
    }

    fn moved<S: Number>(x: &Charted<S>, world: &Vector6<f64>, step: &Vector6<f64>) -> Charted<S> {
        let (frame, head) = (in_space::<S>(world), Se23::moved(&x.head.head.0, world, step));
        let poses = x.head.items.iter().map(|pose| WorldAligned(frame * pose.0)).collect();
        let items =
            x.items.iter().map(|at| Landmark((frame * Point3::from(at.0)).coords)).collect();
        Growing { head: Growing { head: WorldAligned(head), items: poses }, items }
    }

    fn points<S: Number>(x: &Charted<S>) -> [Vector3<S>; 3] {
        [Se23::points(&x.head.head.0)[2], corners(&x.head.items[0].0)[1], x.items[0].0]
    }
}

/// The motion by a step of the body's own.
pub struct Stride<X>(pub Vector6<f64>, pub PhantomData<X>);

impl<X: Scene> Differentiable for Stride<X> {
    type Input = X;
    type Output = X;

    fn eval<S: Real>(&self, x: &PointOf<S, X>) -> PointOf<S, X> {
        X::moved(x, &Vector6::zeros(), &self.0)
    }
}

/// The sensor of the three points.
pub struct Survey<X>(pub PhantomData<X>);

impl<X: Scene> Differentiable for Survey<X> {
    type Input = X;
    type Output = Dyn;

    fn eval<S: Real>(&self, x: &PointOf<S, X>) -> DVector<S> {
        DVector::from_iterator(9, X::points(x).iter().flatten().copied())
    }
}
