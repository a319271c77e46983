//! States that come and go.

use std::f64::consts::{PI, TAU};

use kalmanac::Clutter;
use kalmanac::fit::Diffuse;
use kalmanac::prelude::*;
use kalmanac::{Covariance, MAX_STATES};
use kalmanac_tests::*;

use super::{picks, random};
use crate::models::autodiff::model;

#[track_caller]
fn assert_image<F: Form>(
    got: &Belief<f64, Dyn, F>,
    by: &DMatrix<f64>,
    m: &DVector<f64>,
    p: &DMatrix<f64>,
) {
    assert_belief(got, (by * m).as_slice(), (by * p * by.transpose()).as_slice(), 1e-13);
}

#[test]
fn cloning_dropping_and_marginals_pick_rows_and_columns() {
    each_form!(|F| {
        let (mut belief, m, p) = random::<F>(1, 5);
        assert_eq!(belief.clone_states([3, 0]), Ok(5..7));
        assert_image(&belief, &picks(&[0, 1, 2, 3, 4, 3, 0], 5), &m, &p);
        belief.drop_states([2, 0]).unwrap();
        assert_image(&belief, &picks(&[1, 3, 4, 3, 0], 5), &m, &p);
    });
    all_forms!(|F| {
        let (belief, m, p) = random::<F>(1, 5);
        assert_image(&belief.marginal([4, 0, 2]).unwrap(), &picks(&[4, 0, 2], 5), &m, &p);
    });
}

#[test]
fn joined_and_reset_states_are_independent() {
    all_forms!(|F| {
        let ((a, m, p), (b, n, q)) = (random::<F>(1, 3), random::<F>(2, 2));
        let (mean, mut both) =
            (DVector::from_iterator(5, m.iter().chain(&n).copied()), p.resize(5, 5, 0.0));
        both.view_mut((3, 3), (2, 2)).copy_from(&q);
        assert_belief(&a.joined::<U5>(&b).unwrap(), mean.as_slice(), both.as_slice(), 1e-13);

        let (mut grown, mut reset) = (a.clone(), a);
        assert_eq!(grown.join(&b), Ok(3..5));
        assert_image(&grown, &DMatrix::identity(5, 5), &mean, &both);
        reset.reset_states([2, 0], &b).unwrap();
        assert_image(&reset, &picks(&[4, 1, 3], 5), &mean, &both);
    });
}

#[test]
fn appended_states_have_their_cross_covariance() {
    let (slope, r) = (dmatrix![1.0, -2.0; 0.5, 0.3; 0.0, 1.0], Random::new(9).covariance(3));
    let sensor = Sensor::linear(&slope, Noise::new(&r).unwrap()).unwrap();
    all_forms!(|F| each_filter!([Kf, Ukf::default()], |filter| {
        let (mut belief, m, p) = random::<F>(3, 4);
        assert_eq!(filter.append(&mut belief, [3, 1], &sensor), Ok(4..7));
        let mut by = DMatrix::identity(7, 4);
        by.rows_mut(4, 3).copy_from(&(&slope * picks(&[3, 1], 4)));
        let mut expected = &by * p * by.transpose();
        expected.view_mut((4, 4), (3, 3)).zip_apply(&r, |entry, noise| *entry += noise);
        assert_belief(&belief, (by * m).as_slice(), expected.as_slice(), 1e-13);
    }));
}

#[test]
fn polar_becomes_cartesian_with_the_exact_moments() {
    model!(Cartesian: U2 => U2, |x| vector![x[0] * x[1].cos(), x[0] * x[1].sin()]);
    let sensor = Sensor::new(Cartesian, Noise::zero(U2));
    each_form!(|F| {
        let polar =
            Belief::<f64, U2, F>::new(vector![10.0, 0.0], matrix![1.0, 0.0; 0.0, 0.04]).unwrap();
        let (cos, cos2) = ((-0.02_f64).exp(), (-0.08_f64).exp());
        let exact = [50.5 * (1.0 + cos2) - 100.0 * cos * cos, 0.0, 0.0, 50.5 * (1.0 - cos2)];
        let got = GaussHermite::new(9).unwrap().transform(&polar, &sensor).unwrap();
        assert_belief(&got, &[10.0 * cos, 0.0], &exact, 1e-11);
        assert_belief(
            &Ekf.transform(&polar, &sensor).unwrap(),
            &[10.0, 0.0],
            &[1.0, 0.0, 0.0, 4.0],
            1e-14,
        );
    });
}

#[test]
fn angles_keep_their_marks() {
    let marks = |belief: &Gaussian<f64, Dyn>| {
        let turned = belief.error(&belief.mean().add_scalar(TAU)).unwrap();
        Vec::from_iter((0..turned.len()).filter(|&i| turned[i] < PI))
    };
    let (none, further) =
        (Noise::zero(U1), LinearMap::new(matrix![1.0]).unwrap().with_offset(vector![1.0]).unwrap());
    let mut belief =
        Gaussian::new(dvector![0.0, 3.0], DMatrix::identity(2, 2)).unwrap().with_angle(1).unwrap();
    belief.clone_states([1, 0]).unwrap();
    Kf.append(&mut belief, [1], &Sensor::new(further.clone(), none.clone()).with_angle(0).unwrap())
        .unwrap();
    Kf.predict_on(&mut belief, [2], &Motion::new(further, none.clone())).unwrap();
    belief.reset_states([1], &Gaussian::around(vector![7.0], &none).unwrap()).unwrap();
    belief.join(&Gaussian::around(UnitComplex::new(0.5), &none).unwrap()).unwrap();
    belief.drop_states([0]).unwrap();
    assert_eq!(marks(&belief), [0, 1, 3, 4]);
    assert_close(belief.mean().as_slice(), &[7.0 - TAU, 4.0 - TAU, 0.0, 4.0 - TAU, 0.5], 1e-15);
    assert_eq!(marks(&belief.marginal([2, 4]).unwrap()), [1]);
    belief.set_mean(DVector::repeat(5, 4.0)).unwrap();
    assert_eq!((belief.mean()[1], belief.mean()[2]), (4.0 - TAU, 4.0));
}

#[test]
fn a_heading_is_smoothed_the_short_way_when_its_index_changes() {
    let unit = Noise::from_variances([0.01]).unwrap();
    let compass = Sensor::linear(matrix![1.0], unit).unwrap().with_angle(0).unwrap();
    let start = Gaussian::new(dvector![5.0, 3.1], DMatrix::identity(2, 2) * 0.01)
        .unwrap()
        .with_angle(1)
        .unwrap();
    let (mut track, mut online) =
        (Trajectory::new(start.clone()), FixedLag::new(start, 1).unwrap());
    track.drop_states([0]).unwrap();
    online.drop_states([0]).unwrap();
    Kf.update_on(&mut track, [0], &compass, &-3.0).unwrap();
    Kf.update_on(&mut online, [0], &compass, &-3.0).unwrap();
    for first in [&track.smooth().unwrap()[0], &online.lagged().unwrap().unwrap()] {
        assert_belief(first, &[5.0, 0.05 - PI], &[0.01, 0.0, 0.0, 0.005], 1e-14);
    }
    assert_says(track.drop_states([1]), &["at step 2", "no component 1"]);
    assert_eq!(track.len(), 2);
}

#[test]
fn the_information_form_keeps_what_it_does_not_know() {
    let gauge = Sensor::linear(matrix![1.0], Noise::from_variances([4.0]).unwrap()).unwrap();
    let mut belief = InformationGaussian::uninformed(DVector::<f64>::zeros(3)).unwrap();
    Kf.update_on(&mut belief, [1], &gauge, &3.0).unwrap();
    assert_eq!(Kf.append(&mut belief, [1], &gauge), Ok(3..4));
    assert!(!belief.marginal::<U2>([0, 1]).unwrap().is_determined());
    belief.drop_states([0, 2]).unwrap();
    assert_belief(&belief, &[3.0, 3.0], &[4.0, 4.0, 4.0, 8.0], 1e-14);
    assert_says(belief.clone_states([0]), &["singular"]);
}

#[test]
fn bad_changes_are_named_and_change_nothing() {
    let (mut belief, ..) = random::<Covariance>(1, 3);
    let (before, other) = (belief.clone(), random::<Covariance>(2, 2).0);
    assert_says(belief.drop_states(0..3), &["number of states left is 0"]);
    assert_says(belief.drop_states([usize::MAX]), &["no component 18"]);
    assert_says(belief.clone_states([1, 1]), &["component 1 is listed twice"]);
    assert_says(belief.reset_states([0], &other), &["list of components has size 1"]);
    assert_says(belief.marginal::<Dyn>([]), &["number of components is 0"]);
    assert_says(belief.joined::<U4>(&other), &["has size 5, but must have size 4"]);
    assert_says(belief.set_mean(dvector![1.0]), &["the mean has size 1"]);
    assert_says(belief.set_mean(dvector![1.0, f64::NAN, 0.0]), &["component 1"]);
    belief.drop_states([]).unwrap();
    assert_eq!(belief, before);
}

#[test]
fn sizes_that_would_abort_are_refused() {
    let (mut belief, ..) = random::<Covariance>(1, 3);
    let long = |m: usize| {
        Sensor::linear(DMatrix::repeat(m, 3, 1.0), Noise::from_variances(vec![1.0; m]).unwrap())
            .unwrap()
    };
    let past = long(MAX_STATES - 2);
    let memory = allocation_counter::measure(|| {
        assert_says(Kf.append(&mut belief, 0..3, &past), &["50001, past the limit of 50000"]);
    });
    assert!(memory.bytes_total < 1000);

    // A covariance of this many takes 72 TB.
    let (n, phrases) = (3_000_000, &["limit"]);
    let (zeros, sensor) = (DVector::<f64>::zeros(n), long(n));
    assert_says(Gaussian::around(zeros.clone(), &Noise::zero(Dyn(n))), phrases);
    assert_says(Noise::<f64, Dyn>::from_factor::<U1>(&zeros), phrases);
    assert_says(InformationGaussian::uninformed(zeros.clone()), phrases);
    assert_says(Diffuse::<f64, Dyn>::unknown(Dyn(usize::MAX)), phrases);
    assert_says(sensors::position(Dyn(usize::MAX), [0], Noise::<f64, U1>::zero(U1)), phrases);
    assert_says(Ukf::default().update(&mut belief, &sensor, &zeros), phrases);
    assert_says(Kf.transform(&belief, &sensor), phrases);
}

/// x₀ ~ N(0, I) walks, and its first component is then started afresh and read. So only the reading
/// of the second, 3 with a variance of 3 in all, reaches back.
#[test]
fn a_change_inside_an_update_of_the_modes_is_recorded() {
    let unit = Noise::from_variances([1.0; 2]).unwrap();
    let walk = Motion::linear(Matrix2::identity(), unit.clone()).unwrap();
    let sensor = Sensor::linear(Matrix2::identity(), unit.clone()).unwrap();
    let prior = Gaussian::around(Vector2::zeros(), &unit).unwrap();
    let afresh = Gaussian::new(vector![100.0], matrix![1.0]).unwrap();

    let modes = kalmanac::imm::Imm::new(&prior, &matrix![0.9, 0.1; 0.1, 0.9], [0.5, 0.5]).unwrap();
    let mut run = kalmanac::imm::ImmTrajectory::new(modes);
    run.predict(|_, track| track.predict(&Kf, &walk)).unwrap();
    let update = run.current_mut().update(|_, track| {
        track.reset_states([0], &afresh)?;
        Kf.update(track, &sensor, &[90.0, 3.0])
    });
    update.unwrap();
    let first = run.smooth().unwrap()[0].belief().unwrap();
    assert_belief(&first, &[0.0, 1.0], &[1.0, 0.0, 0.0, 2.0 / 3.0], 1e-12);
}

/// The state is `(a, a)` for a standard normal `a`, and never moves, so its prediction is singular.
/// Whatever is learnt of it later must hold of the start too.
#[test]
fn every_kind_of_update_reaches_back_through_a_singular_prediction() {
    type Track = Trajectory<f64, U2, Covariance>;
    let prior = Gaussian::new(Vector2::zeros(), Matrix2::from_element(1.0)).unwrap();
    let still = Motion::linear(Matrix2::identity(), Noise::zero(U2)).unwrap();
    let unit = Noise::from_variances([1.0]).unwrap();
    let sensor = Sensor::linear(matrix![1.0, 0.0], unit.clone()).unwrap();
    let (one, clutter) =
        (Sensor::linear(matrix![1.0], unit).unwrap(), Clutter::new(0.9, 0.1).unwrap());
    let (gated, robust) =
        (Gated::new(Ukf::default(), 0.99).unwrap(), Robust::huber(Kf, 1.0).unwrap());
    let other = Gaussian::new(vector![1.0, 1.0], Matrix2::from_element(0.5)).unwrap();
    let updates: [&dyn Fn(&mut Track) -> Result<(), Error>; 11] = [
        &|track| gated.update(track, &sensor, &2.0).map(drop),
        &|track| gated.update(track, &sensor, &200.0).map(drop),
        &|track| robust.update(track, &sensor, &20.0).map(drop),
        &|track| robust.update_on(track, [1], &one, &20.0).map(drop),
        &|track| Iterated::new(Ekf, Iterations::default()).update(track, &sensor, &2.0).map(drop),
        &|track| Kf.expect(track.belief(), &sensor)?.update(track, &2.0),
        &|track| clutter.update(&Kf, track, &sensor, [2.0, 0.5]).map(drop),
        &|track| track.constrain(&matrix![1.0, 1.0], [3.0]),
        &|track| track.truncate(0, 0.5..),
        &|track| track.truncate_all([(0, 0.5..9.0), (1, -9.0..1.5)]),
        &|track| track.update_to(track.belief().intersection_at(&other, 0.5)?),
    ];
    for (index, update) in updates.into_iter().enumerate() {
        let mut track = Trajectory::new(prior.clone());
        (0..2).for_each(|_| track.predict(&Kf, &still).unwrap());
        update(&mut track).unwrap();
        assert_eq!(track.belief().mean()[0].abs() > 0.1, index != 1, "{index}");
        Kf.update(&mut track, &sensor, &1.0).unwrap();
        track.predict(&Kf, &still).unwrap();
        assert_same(&track.smooth().unwrap()[0], track.belief(), 1e-9);
    }
}

#[test]
fn a_record_refuses_what_it_could_not_smooth() {
    let wide = Gaussian::new(dvector![0.0], dmatrix![100.0]).unwrap().with_angle(0).unwrap();
    let (mut track, compass) = (Trajectory::new(wide), sensor::<f64>(&[1.0], &[1.0]));
    assert_says(track.truncate(0, 0.0..1.0), &["afresh", "reset_states"]);
    assert_says(track.update_to(belief(&[0.0; 2], &IDENTITY)), &["posterior", "size 2"]);
    let stale = Kf.expect(track.belief(), &compass).unwrap();
    Kf.update(&mut track, &compass, &[1.0]).unwrap();
    assert_says(stale.update(&mut track, &[1.0]), &["has changed", "expect"]);
}

#[test]
fn an_update_reaches_a_belief_behind_a_pointer() {
    let (prior, gauge) = (belief::<f64, Covariance>(&[0.0], &[1.0]), sensor::<f64>(&[1.0], &[1.0]));
    let (mut boxed, locked) = (Box::new(prior.clone()), std::sync::Mutex::new(prior));
    Kf.update(&mut boxed, &gauge, &[2.0]).unwrap();
    Kf.update(&mut locked.lock().unwrap(), &gauge, &[2.0]).unwrap();
    assert_belief(&*boxed, &[1.0], &[0.5], 1e-15);
    assert_eq!(*boxed, *locked.lock().unwrap());
}
