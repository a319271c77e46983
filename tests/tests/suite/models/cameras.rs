//! Features and landmarks against least squares, and a heading that no sensor can tell.

use kalmanac::models::{
    BodyVelocity, Camera, FeatureTracks, Gnss, InertialMap, Poses, WorldNavigation,
};
use kalmanac::prelude::*;
use kalmanac::{Covariance, Space, WorldAligned};
use kalmanac_tests::*;

use super::inertial::flying;

const BLUR: f64 = 0.002;
const YAW: usize = 8;

fn camera() -> Camera {
    Camera::new(Isometry3::new(vector![0.1, 0.2, -0.1], vector![0.1, -0.2, 0.3]), BLUR).unwrap()
}

fn poses(step: f64) -> Poses {
    let pose = |k: f64| {
        Isometry3::new(vector![k, 0.3 * k * k, 0.0] * step, vector![0.02 * k, 0.0, 0.1 * k])
    };
    Poses {
        head: SVector::zeros(),
        items: [0.0, 1.0, 2.0, 3.0].map(|k| WorldAligned(pose(k))).into(),
    }
}

fn pixels(poses: &Poses, place: &Vector3<f64>) -> Vec<Vector2<f64>> {
    poses.items.iter().map(|pose| camera().project(pose, place).unwrap()).collect()
}

/// With no prior on the place, its constraint and its landmark together are the joint update.
#[test]
fn a_feature_gives_its_poses_and_its_landmark_what_least_squares_does() {
    let (place, mut random) = (vector![1.0, -0.5, 8.0], Random::new(1));
    let covariance = random.covariance(24) * 1e-6;
    let mut belief = Gaussian::new(poses(1.0), &covariance).unwrap();
    let read = |step: &DVector<f64>| {
        let mut moved = poses(1.0);
        Poses::plus(&mut moved, &step.as_slice()[..24]);
        let seen = pixels(&moved, &(place + step.fixed_rows::<3>(24)));
        DVector::from_iterator(8, seen.iter().flatten().copied())
    };
    let slope = |j: usize| {
        let step = DVector::from_fn(27, |i, _| if i == j { 1e-6 } else { 0.0 });
        (read(&step) - read(&-step)) / 2e-6 / BLUR
    };
    let (h, errors) =
        (DMatrix::from_columns(&Vec::from_iter((0..27).map(slope))), random.vector(8) * 0.05);
    let prior = covariance.try_inverse().unwrap().resize(27, 27, 0.0);
    let right = (prior + h.tr_mul(&h)).try_inverse().unwrap();
    let shift = &right * h.tr_mul(&errors);

    let seen = read(&DVector::zeros(27)) + errors * BLUR;
    let seen = Vec::from_iter(seen.as_slice().chunks(2).map(Vector2::from_column_slice));
    let feature = camera().triangulate(belief.mean(), &seen).unwrap().unwrap();
    let (sensor, reading) = feature.constraint().unwrap();
    assert_eq!(Ekf.update(&mut belief, &sensor, &reading).unwrap().degrees_of_freedom(), 5);
    let landmark = Ekf.transform(&belief, &feature.landmark().unwrap()).unwrap();
    assert_close((-belief.error(&poses(1.0)).unwrap()).as_slice(), &shift.as_slice()[..24], 0.01);
    assert_close((landmark.mean().0 - place).as_slice(), &shift.as_slice()[24..], 0.01);
    let block = |at, n| right.view((at, at), (n, n)).into_owned();
    assert_close(belief.covariance().as_slice(), block(0, 24).as_slice(), 0.005);
    assert_close(landmark.covariance().as_slice(), block(24, 3).as_slice(), 0.005);
}

#[test]
fn pixels_that_fix_no_depth_give_no_feature() {
    let (place, camera) = (vector![1.0, -0.5, 8.0], camera());
    for step in [0.0, 0.005] {
        assert_eq!(camera.triangulate(&poses(step), &pixels(&poses(step), &place)), Ok(None));
    }
    // The rays meet behind the camera.
    assert_eq!(camera.triangulate(&poses(1.0), &pixels(&poses(-1.0), &place)), Ok(None));
    assert_eq!(camera.triangulate(&Poses::<f64> { items: vec![], ..poses(1.0) }, &[]), Ok(None));
    assert_says(camera.triangulate(&poses(1.0), &[Vector2::zeros()]), &["size 1"]);
    assert_says(camera.triangulate(&poses(1.0), &[Vector2::repeat(f64::NAN); 4]), &["NaN"]);
    assert_eq!(camera.project(&Isometry3::identity(), &-place), None);
}

#[test]
fn each_pixel_is_handed_out_once_in_a_track_within_the_window() {
    let (mut tracks, mut complete) = (FeatureTracks::new(3).unwrap(), Vec::new());
    for ids in [&[1, 2][..], &[1, 2], &[1], &[1, 2], &[]] {
        assert_says(tracks.add(&[(1, Vector2::zeros()); 2]), &["twice"]);
        let (frame, done) =
            tracks.add(&Vec::from_iter(ids.iter().map(|&id| (id, Vector2::x())))).unwrap();
        complete.extend(done.into_iter().map(|it| (frame, it.id, it.frames, it.pixels.len())));
    }
    assert_eq!(complete, [(2, 1, 0..3, 3), (2, 2, 0..2, 2), (4, 1, 3..4, 1), (4, 2, 3..4, 1)]);
}

/// A navigator, a pose and a landmark that are known to each other and not to the world: beside
/// their own errors, they turn together about the vertical by 0.2 radians.
fn lost<F: Form>() -> Belief<f64, InertialMap, F> {
    let mut map = InertialMap::from(WorldNavigation::from(flying()));
    let body = Isometry3::new(flying().position + Vector3::x(), Vector3::zeros());
    map.head.items.push(WorldAligned(body));
    map.items.push(kalmanac::Landmark(flying().position + Vector3::z() * 8.0));
    let (z, mut turn) = (Vector3::z(), DVector::zeros(24));
    let places = [
        (0, flying().position),
        (3, flying().velocity),
        (15, body.translation.vector),
        (21, map.items[0].0),
    ];
    places.iter().for_each(|(at, place)| turn.rows_mut(*at, 3).copy_from(&z.cross(place)));
    (turn[YAW], turn[20]) = (1.0, 1.0);
    let own = DVector::from_fn(24, |i, _| {
        if i == YAW {
            1e-10
        } else if (18..21).contains(&i) {
            1e-4
        } else {
            0.25
        }
    });
    Belief::new(map, &turn * turn.transpose() * 0.04 + DMatrix::from_diagonal(&own)).unwrap()
}

/// The information about a turn of the whole world is `nᵀ P⁻¹ n`, at the current mean.
#[test]
fn sensors_that_cannot_tell_the_heading_never_teach_it() {
    each_form!([Covariance, SquareRoot, Information], |F| {
        let (mut belief, sighting) = (lost::<F>(), camera().sighting().unwrap());
        let log = Sensor::new(
            BodyVelocity::<WorldNavigation>::new(),
            Noise::from_std_devs([0.01; 3]).unwrap(),
        );
        let speed = flying().attitude.inverse() * flying().velocity + vector![0.5, -0.3, 0.2];
        for round in 0..6 {
            Ekf.update_on(&mut belief, 15..24, &sighting, &[0.25, 0.05]).unwrap();
            let considered = if round % 2 == 0 { 6..8 } else { 0..0 };
            Ekf.update_on(&mut belief.considering(considered).unwrap(), 0..15, &log, &speed)
                .unwrap();
        }
        assert!(belief.error(lost::<F>().mean()).unwrap().amax() > 0.1);
        assert_close(&[belief.std_devs()[YAW]], &[0.2], 1e-6);
    });
}

#[test]
fn nor_do_they_through_an_expectation_or_in_f32_far_from_the_origin() {
    let prior = lost::<Covariance>().marginal::<WorldNavigation>(0..15).unwrap();
    let log = Sensor::new(BodyVelocity::new(), Noise::from_std_devs([0.01; 3]).unwrap());
    let (mut plain, mut expecting) = (prior.clone(), prior);
    for _ in 0..5 {
        Ekf.update(&mut plain, &log, &[1.0, 3.0, 4.0]).unwrap();
        Ekf.expect(&expecting, &log).unwrap().update(&mut expecting, &[1.0, 3.0, 4.0]).unwrap();
    }
    assert_close(&[plain.std_devs()[YAW], expecting.std_devs()[YAW]], &[0.2; 2], 1e-6);

    for far in [400.0, 1000.0, 3000.0] {
        let mut start = WorldNavigation::origin::<f32>(Const);
        start.pose.position = vector![far, far, 0.0];
        let mut map = InertialMap::from(start);
        map.items.push(kalmanac::Landmark(start.pose.position + Vector3::z() * 3.0));
        let std_devs = DVector::from_fn(18, |i, _| if i == YAW || i > 14 { 0.3 } else { 0.01 });
        let mut belief =
            SqrtGaussian::around(map, &Noise::from_std_devs(std_devs).unwrap()).unwrap();
        for _ in 0..10 {
            let both = WorldNavigation::POSE.into_iter().chain(15..18);
            Ekf.update_on(&mut belief, both, &camera().sighting().unwrap(), &[0.25, 0.05]).unwrap();
        }
        assert_close(&[belief.std_devs()[YAW]], &[0.3], 1e-3);
    }
}

/// The update is finite, but its correction adds `speed²` times the yaw's variance.
#[test]
fn an_update_whose_correction_overflows_is_taken_back() {
    let variances = SVector::from_fn(|i, _| if i == YAW { 1e305 } else { 1.0 });
    let at_rest = WorldNavigation::origin::<f64>(Const);
    let prior = Gaussian::new(at_rest, SMatrix::from_diagonal(&variances)).unwrap();
    let log = Sensor::new(BodyVelocity::new(), Noise::from_std_devs([0.01; 3]).unwrap());
    let (mut belief, mut track) = (prior.clone(), Trajectory::new(prior.clone()));
    let speed = [100.0, 0.0, 0.0];
    assert_says(Ekf.update(&mut belief, &log, &speed), &["infinite"]);
    assert_says(Ekf.update(&mut belief.considering([0]).unwrap(), &log, &speed), &["infinite"]);
    assert_says(Ekf.update(&mut track, &log, &speed), &["infinite"]);
    assert_eq!([&belief, &track.smooth().unwrap()[0]], [&prior; 2]);
}

/// On a group, a correction of 10 m and 0.1 rad would curve half a metre past it.
#[test]
fn a_precise_fix_is_met_and_the_other_places_keep_their_distances() {
    let (mut belief, before) = (lost::<Covariance>(), lost::<Covariance>());
    let gnss =
        Sensor::linear(Matrix3::identity(), Noise::from_std_devs([1e-3; 3]).unwrap()).unwrap();
    let fix = So3::exp(&(Vector3::z() * 0.1)) * flying().position;
    Ekf.update_on(&mut belief, 0..3, &gnss, &fix).unwrap();
    assert!((belief.mean().head.head.pose.position - fix).norm() < 1e-4);
    let apart = |it: &InertialMap| (it.items[0].0 - it.head.items[0].translation.vector).norm();
    assert_close(&[apart(belief.mean())], &[apart(before.mean())], 1e-6);
    assert!((belief.error(before.mean()).unwrap()[YAW] + 0.1).abs() < 0.002);
}

/// The right-invariant filter would take the second fix for a reading of the attitude.
#[test]
fn a_fix_far_from_the_prior_teaches_no_attitude() {
    let start = WorldNavigation::from(kalmanac::models::Navigation {
        velocity: Vector3::zeros(),
        ..flying()
    });
    let doubt = SVector::<f64, 15>::from_fn(|i, _| [1e3, 30.0, 0.3, 0.1, 0.01][i / 3]);
    let mut belief = Gaussian::around(start, &Noise::from_std_devs(doubt).unwrap()).unwrap();
    let gnss = Sensor::new(
        Gnss::new(Vector3::zeros(), Vector3::zeros()),
        Noise::from_std_devs([0.1; 6]).unwrap(),
    );
    for _ in 0..4 {
        Ekf.update(&mut belief, &gnss, &[900.0, 500.0, 0.0, 20.0, 10.0, 0.0]).unwrap();
    }
    let std_devs = belief.std_devs();
    assert_close(
        &std_devs.as_slice()[..9],
        &[0.05, 0.05, 0.05, 0.05, 0.05, 0.05, 0.3, 0.3, 0.3],
        1e-6,
    );
}
