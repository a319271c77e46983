//! A state of several lists, each of which grows on its own.

use kalmanac::{Covariance, Growing};
use kalmanac_tests::*;

use super::*;

/// A pose, past poses and places. Two poses take as many components as three places.
type Map<S = f64> = Growing<Growing<Se2, Se2>, U2, S>;

fn map(poses: usize, places: usize) -> Gaussian<f64, Map> {
    let pose = |k: usize| Isometry2::new(vector![1.0 + k as f64, -2.0], 0.4 * k as f64 + 0.3);
    let head = Growing { head: pose(0), items: (1..=poses).map(pose).collect() };
    let items = (0..places).map(|k| vector![10.0 + k as f64, 7.0]).collect();
    let covariance = Random::new(1).covariance(3 + 3 * poses + 2 * places) * 0.01;
    Gaussian::new(Map { head, items }, covariance).unwrap()
}

fn lengths(belief: &Gaussian<f64, Map>) -> [usize; 2] {
    [belief.mean().head.items.len(), belief.mean().items.len()]
}

#[test]
fn new_states_go_to_the_end_of_their_own_list() {
    let (mut belief, before) = (map(1, 2), map(1, 2));
    assert_eq!(belief.clone_states(0..3).unwrap(), 6..9);
    assert_eq!(belief.clone_states(9..11).unwrap(), 13..15);
    let rows = picks(&[0, 1, 2, 3, 4, 5, 0, 1, 2, 6, 7, 8, 9, 6, 7], 10);
    let expected = &rows * before.covariance() * rows.transpose();
    assert_close(belief.covariance().as_slice(), expected.as_slice(), 1e-15);

    let stranger = Gaussian::new(Isometry2::rotation(1.0), Matrix3::identity()).unwrap();
    assert_eq!(belief.join(&stranger).unwrap(), 9..12);
    let twice = Sensor::linear(Matrix2::identity() * 2.0, Noise::zero(U2)).unwrap();
    assert_eq!(Kf.append(&mut belief, 12..14, &twice).unwrap(), 18..20);
    assert_eq!((lengths(&belief), belief.mean().items[3]), ([3, 4], vector![20.0, 14.0]));
    assert_eq!((belief.mean().head.components(2), belief.mean().components(3)), (9..12, 18..20));

    belief.drop_states((6..12).chain(16..20)).unwrap();
    assert_eq!(belief.covariance(), before.covariance());
    assert!(belief.error(before.mean()).unwrap().amax() < 1e-15);
}

#[test]
fn states_that_fit_no_list_or_two_are_refused_with_nothing_lost() {
    let mut belief = map(2, 3);
    assert_says(belief.clone_states([0]), &["do not fit"]);
    assert_says(belief.clone_states(4..7), &["do not fit"]);
    assert_says(belief.drop_states(7..10), &["must fit its space"]);
    assert_says(belief.drop_states(10..12), &["do not fit"]);
    assert_says(belief.drop_states([15]), &["no component 15"]);
    assert_eq!(belief, map(2, 3));

    let head = Growing::<U1, U1> { head: vector![0.0], items: vec![] };
    let mut plain =
        Gaussian::new(Growing::<Growing<U1, U1>, U2> { head, items: vec![] }, dmatrix![1.0])
            .unwrap();
    let pair = Gaussian::new(vector![1.0, 2.0], Matrix2::identity()).unwrap();
    assert_says(plain.join(&pair.marginal::<Dyn>(0..2).unwrap()), &["more than one list"]);
    assert_eq!(plain.join(&pair).unwrap(), 1..3);
    assert_eq!(plain.clone_states([0]).unwrap(), 1..2);
}

#[test]
fn states_of_one_size_with_other_lists_are_not_taken_for_each_other() {
    let (mut poses, places) = (map(2, 0), map(0, 3));
    assert_says(poses.error(places.mean()), &["list of items"]);
    assert_says(poses.set_mean(places.mean().clone()), &["list of items"]);
    assert_says(poses.intersection(&places), &["list of items"]);
    assert_says(poses.update_to(places.clone()), &["list of items"]);
    assert_says(
        Imm::with_priors([poses, places], &Matrix2::identity(), [0.5; 2]),
        &["list of items"],
    );
}

#[test]
fn a_checkpoint_keeps_the_length_of_each_list() {
    for belief in [map(2, 0), map(0, 3), map(2, 3)] {
        let text = serde_json::to_string(&belief).unwrap();
        assert_eq!(serde_json::from_str::<Gaussian<f64, Map>>(&text).unwrap(), belief);
    }
    let text = serde_json::to_string(&map(2, 3)).unwrap();
    for wrong in ["[0.0,6.0,", "[2.5,3.0,", "[-2.0,3.0,", "[1e300,3.0,", "["] {
        let damaged = text.replace("[2.0,3.0,", wrong);
        assert_says(serde_json::from_str::<Gaussian<f64, Map>>(&damaged), &["invalid"]);
    }
}

#[test]
fn modes_take_models_on_chosen_components_and_change_alike() {
    let walk = |variance| Motion::linear(matrix![1.0], Noise::from_variances([variance]).unwrap());
    let (motions, (prior, ..)) = ([0.1, 4.0].map(|q| walk(q).unwrap()), random::<Covariance>(2, 2));
    let whole = [0.1, 4.0].map(|q| motion(&IDENTITY, &[0.0, 0.0, 0.0, q]));
    let (gauge, stranger) = (sensor(&[1.0, -1.0], &[0.5]), random(3, 1).0);
    let start = Imm::new(&prior, &matrix![0.9, 0.1; 0.2, 0.8], [0.6, 0.4]).unwrap();
    let [mut parts, mut plain] = [(); 2].map(|()| kalmanac::imm::ImmTrajectory::new(start.clone()));
    for reading in [0.3, 4.0, 3.5] {
        plain.predict(|mode, track| track.predict(&Kf, &whole[mode])).unwrap();
        plain.current_mut().update(|_, track| Kf.update(track, &gauge, &[reading])).unwrap();
        parts.predict(|mode, track| Kf.predict_on(track, [1], &motions[mode])).unwrap();
        let mut now = parts.current_mut();
        let joined = now.apply(|_, track| track.join(&stranger)).unwrap();
        now.update(|_, track| Kf.update_on(track, 0..2, &gauge, &[reading])).unwrap();
        assert_says(now.apply(|mode, track| track.clone_states(0..mode)), &["a mode's belief"]);
        now.apply(|_, track| track.drop_states(joined.clone())).unwrap();
    }
    for (got, expected) in parts.smooth().unwrap().iter().zip(plain.smooth().unwrap()) {
        assert_same(&got.belief().unwrap(), &expected.belief().unwrap(), 1e-10);
        assert_close(&got.probabilities(), &expected.probabilities(), 1e-10);
    }
}
