//! Parts of states that have rotations in them.

use kalmanac::prelude::*;
use kalmanac::{Growing, PlanarMap, PointOf, Space};
use kalmanac_tests::*;

use crate::models::autodiff::model;

manifold! {
    struct Two {
        attitude: So3,
        star: U3,
    }
}

manifold! {
    struct Three {
        attitude: So3,
        other: U3,
        star: U3,
    }
}

/// A star as the body sees it, on a state with or without another before it.
struct Seen<X>(std::marker::PhantomData<X>);

macro_rules! seen {
    ($($space:ident),*) => {$(
        impl Differentiable for Seen<$space> {
            type Input = $space;
            type Output = U3;

            fn eval<S: Real>(&self, x: &$space<S>) -> Vector3<S> {
                x.attitude.inverse() * x.star
            }
        }
    )*};
}
seen!(Two, Three);

fn seen<X>() -> Sensor<f64, Seen<X>>
where
    Seen<X>: Differentiable<Output = U3>,
{
    Sensor::new(Seen(std::marker::PhantomData), Noise::from_std_devs([0.1; 3]).unwrap())
}

fn three<F: Form>() -> Belief<f64, Three, F> {
    let mean = Three {
        attitude: So3::exp(&vector![2.0, -1.0, 0.5]),
        other: Vector3::x(),
        star: vector![1.0, 2.0, 3.0],
    };
    let covariance = Random::new(1).covariance(9) * 0.05;
    Belief::new(mean, covariance.fixed_view::<9, 9>(0, 0).into_owned()).unwrap()
}

#[test]
fn a_growing_manifold_is_updated_as_a_fixed_one_is() {
    each_form!(|F| {
        let (mut whole, mut part) = (three::<F>(), three::<F>());
        let mut growing = whole.marginal::<Growing<So3, U3>>(0..9).unwrap();
        let (chosen, reading) = ((0..3).chain(6..9), [1.0, -3.0, -1.0]);
        Ekf.update(&mut whole, &seen::<Three>(), &reading).unwrap();
        Ekf.update_on(&mut part, chosen.clone(), &seen::<Two>(), &reading).unwrap();
        Ekf.update_on(&mut growing, chosen, &seen::<Two>(), &reading).unwrap();
        for got in [&part, &growing.marginal::<Three>(0..9).unwrap()] {
            assert!(got.error(whole.mean()).unwrap().amax() < 1e-13);
            assert_close(got.covariance().as_slice(), whole.covariance().as_slice(), 1e-12);
        }
        growing.drop_states(3..6).unwrap();
        assert_close(growing.mean().items[0].as_slice(), whole.mean().star.as_slice(), 1e-13);
        let stored = serde_json::to_string(&growing).unwrap();
        assert_eq!(
            serde_json::from_str::<Belief<f64, Growing<So3, U3>, F>>(&stored).unwrap().size(),
            Dyn(6)
        );
    });
}

#[test]
fn a_part_must_take_a_rotation_whole_and_as_one() {
    let mut belief = three::<kalmanac::Covariance>();
    let misfit = |position| Some(Error::NotAPart { position });
    assert_eq!(belief.marginal::<U3>(0..3).err(), misfit(0));
    assert_eq!(belief.marginal::<So3>(3..6).err(), misfit(0));
    assert_eq!(belief.marginal::<So3>([1, 0, 2]).err(), misfit(0));
    assert_eq!(belief.marginal::<U2>([4, 2]).err(), misfit(1));
    assert_eq!(belief.truncate(1, 0.0..).err(), misfit(0));
    assert_says(belief.marginal::<Growing<So3, U3>>(0..5), &["must fit its space"]);
    assert_eq!(belief.marginal::<U2>([8, 3]).unwrap().mean(), &vector![3.0, 1.0]);
}

#[test]
fn a_cloned_pose_is_the_smoothed_one() {
    /// A step in the body's frame.
    struct Forwards;
    impl Differentiable for Forwards {
        type Input = Se2;
        type Output = Se2;

        fn eval<S: Real>(&self, x: &Isometry2<S>) -> Isometry2<S> {
            x * Se2::exp(&vector![2.0, 0.0, 0.5].cast())
        }
    }
    let noise = Noise::from_std_devs([0.2, 0.1, 0.05]).unwrap();
    let (motion, start) =
        (Motion::new(Forwards, noise.clone()), Isometry2::new(vector![5.0, 1.0], 3.0));
    let (sensor, reading) =
        (Sensor::new(Forwards, noise.clone()), start * Isometry2::new(vector![3.5, 2.0], 1.1));

    let mut track = Trajectory::new(Gaussian::around(start, &noise).unwrap());
    let mut window = Trajectory::new(track[0].marginal::<Growing<Se2, Se2>>(0..3).unwrap());
    track.predict(&Ekf, &motion).unwrap();
    Ekf.update(&mut track, &sensor, &reading).unwrap();
    let clone = window.clone_states(0..3).unwrap();
    Ekf.predict_on(&mut window, 0..3, &motion).unwrap();
    Ekf.update_on(&mut window, 0..3, &sensor, &reading).unwrap();

    let smoothed = &track.smooth().unwrap()[0];
    for got in [window.belief().marginal::<Se2>(clone), window.smooth().unwrap()[0].marginal(0..3)]
    {
        assert!(smoothed.error(got.as_ref().unwrap().mean()).unwrap().amax() < 1e-13);
        assert_close(got.unwrap().covariance().as_slice(), smoothed.covariance().as_slice(), 1e-12);
    }
}

/// The information on a turn of the whole map about the origin, after each of some sightings.
fn information_on_a_turn<X: Space<Dim = Dyn>>(start: PointOf<f64, X>) -> Vec<f64> {
    model!(Sight: U5 => U2, |x| UnitComplex::new(-x[2]) * vector![x[3] - x[0], x[4] - x[1]]);
    let (mut random, sensor) =
        (Random::new(1), Sensor::new(Sight, Noise::from_std_devs([0.3; 2]).unwrap()));
    let mut map = Gaussian::<f64, X>::new(start, random.covariance(7) * 0.1).unwrap();
    let sight = |k: usize| {
        let (at, reading) =
            (3 + k % 2 * 2, [[4.0, 0.0], [0.0, 6.0]][k % 2].map(|y| y + 0.3 * random.normal()));
        Ekf.update_on(&mut map, [0, 1, 2, at, at + 1], &sensor, &reading).unwrap();
        let plain = map.marginal::<Dyn>(0..7).unwrap();
        let x = plain.mean();
        let turn = dvector![-x[1], x[0], 1.0, -x[4], x[3], -x[6], x[5]];
        turn.dot(&(plain.covariance().try_inverse().unwrap() * &turn))
    };
    (0..200).map(sight).collect()
}

#[test]
fn no_sighting_tells_the_invariant_filter_which_way_the_map_faces() {
    let start = PlanarMap::new(
        Isometry2::new(vector![1.0, 1.0], 0.1),
        &[vector![5.0, 1.0], vector![1.0, 7.0]],
    );
    assert_eq!(
        (start.landmarks().last(), start.pose().translation.x),
        (Some(vector![1.0, 7.0]), 1.0)
    );
    let plain = information_on_a_turn::<Dyn>(start.as_vector().clone());
    let invariant = information_on_a_turn::<PlanarMap>(start);
    assert_close(&invariant, &[invariant[0]; 200], 1e-9);
    assert!((plain[199] / plain[0] - 1.0).abs() > 1e-2);
}

#[test]
fn landmarks_come_and_go_whole() {
    let marks = [vector![1.0, 2.0], vector![3.0, 4.0]];
    let start = PlanarMap::new(Isometry2::new(vector![10.0, 0.0], 1.5), &marks);
    let mut map = Gaussian::new(start, DMatrix::identity(7, 7)).unwrap();
    assert!(format!("{map:.0}").starts_with("[10 ± 1, 0 ± 1, 2 ± 1, 1 ± 1, 2 ± 1"));
    for cut in [[4, 5], [3, 5], [0, 1]] {
        assert!(matches!(map.drop_states(cut), Err(Error::NotAPart { .. })), "{cut:?}");
    }
    assert_eq!(map.clone_states([1, 2]), Err(Error::NotAPart { position: 7 }));
    assert_says(map.truncate(3, 3.0..=3.01), &["turn with a heading"]);
    map.truncate(2, 1.0..=2.0).unwrap();
    map.clone_states(0..2).unwrap();
    map.drop_states(3..5).unwrap();
    assert_eq!(Vec::from_iter(map.mean().landmarks()), [marks[1], vector![10.0, 0.0]]);

    let items = vec![vector![1.0, 2.0, 3.0], vector![4.0, 5.0, 6.0]];
    let stars = Growing::<So3, U3> { head: UnitQuaternion::identity(), items };
    let mut stars = Gaussian::new(stars, DMatrix::identity(9, 9)).unwrap();
    assert_eq!(stars.drop_states(4..7), Err(Error::NotAPart { position: 3 }));
}

#[test]
fn a_motion_leaves_the_poses_that_it_is_not_given_bit_for_bit() {
    manifold! {
        struct Rig {
            clock: U1,
            camera: Se3,
        }
    }
    let walk = Motion::linear(matrix![1.0], Noise::from_variances([1.0_f32]).unwrap()).unwrap();
    let pose = |k: f32| Isometry3::new(vector![100.0, 50.0, k], vector![0.1, 0.2, k]);
    let head = Rig { clock: vector![0.0], camera: pose(0.5) };
    let start = Growing::<Rig, Se3, f32> { head, items: vec![pose(1.7), pose(4.0)] };
    let doubt = Noise::from_variances(vec![1e-6; 19]).unwrap();
    let mut belief = Gaussian::around(start.clone(), &doubt).unwrap();
    (0..20).for_each(|_| Kf.predict_on(&mut belief, [0], &walk).unwrap());
    assert_eq!(belief.mean(), &start);

    belief.drop_states(7..13).unwrap();
    assert_eq!(belief.mean().items[0].translation, pose(4.0).translation);
    let camera = belief.marginal::<Se3>(1..7).unwrap();
    assert_eq!(camera.mean().translation, pose(0.5).translation);
}

#[test]
fn a_pose_is_cloned_from_components_that_are_not_neighbours() {
    let whole = three::<kalmanac::Covariance>();
    let state = Growing::<Three, Two> { head: *whole.mean(), items: vec![] };
    let mut belief = Gaussian::new(state, plain(&whole.covariance())).unwrap();
    let pose = [0, 1, 2, 6, 7, 8];
    assert_says(belief.clone_states([6, 7, 8, 0, 1, 2]), &["do not fit"]);
    assert_eq!(belief.clone_states(pose).unwrap(), 9..15);

    let Growing { head, items } = belief.mean();
    assert!(items[0].attitude.angle_to(&head.attitude) < 1e-7 && items[0].star == head.star);
    let source = Vec::from_iter((0..9).chain(pose));
    let right = DMatrix::from_fn(15, 15, |i, j| whole.covariance()[(source[i], source[j])]);
    assert_eq!(belief.covariance(), right);
}
