//! States that come and go.

use std::f64::consts::{PI, TAU};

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
    assert_says(Kf.update(&mut belief, &sensor, &zeros), phrases);
    assert_says(Ukf::default().update(&mut belief, &sensor, &zeros), phrases);
    assert_says(Kf.transform(&belief, &sensor), phrases);
}

#[test]
fn a_change_behind_a_smoothers_back_is_refused() {
    each_form!([Covariance, SquareRoot], |F| each_filter!([Kf, Ukf::default()], |filter| {
        let fresh = belief::<f64, F>(&[50.0], &[1.0]);
        let one = Motion::linear(dmatrix![1.0], Noise::from_variances(vec![1.0]).unwrap()).unwrap();
        let changes: [&dyn Fn(&mut Belief<f64, Dyn, F>) -> Result<(), Error>; 4] = [
            &|belief| filter.predict(belief, &motion(&IDENTITY, &IDENTITY)),
            &|belief| belief.reset_states([1], &fresh),
            &|belief| filter.predict_on(belief, [0], &one),
            &|belief| belief.clone_states([0]).and_then(|_| belief.drop_states([0])),
        ];
        // Under the second motion a prediction is singular.
        let motions = [motion(&IDENTITY, &IDENTITY), motion(&[1.0; 4], &[0.0; 4])];
        for (change, walk) in changes.iter().flat_map(|it| motions.iter().map(move |m| (it, m))) {
            // A change to the prior comes before the record, and does no harm.
            let mut prior = belief::<f64, F>(&[10.0, 0.0], &IDENTITY);
            change(&mut prior).unwrap();
            let mut track = Trajectory::new(prior.clone());
            let mut online = FixedLag::new(prior.clone(), 2).unwrap();
            track.predict(&filter, walk).unwrap();
            online.predict(&filter, walk).unwrap();
            assert_same(&track.smooth().unwrap()[0], &prior, 1e-12);
            assert_same(&online.pending().unwrap()[0], &prior, 1e-12);

            change(track.belief_mut()).unwrap();
            change(online.belief_mut()).unwrap();
            track.predict(&filter, walk).unwrap();
            online.predict(&filter, walk).unwrap();
            assert_says(track.smooth(), &["step 1", "on the smoother itself"]);
            assert_says(online.lagged(), &["step 1", "on the smoother itself"]);
            // The fixed lag recovers once that step is its oldest.
            online.predict(&filter, walk).unwrap();
            assert_same(&online.lagged().unwrap().unwrap(), &track[1], 1e-12);
        }
    }));
}

#[test]
fn no_later_update_hides_a_change_that_a_smoother_did_not_record() {
    let unit = Noise::from_variances([1.0; 2]).unwrap();
    let walk = Motion::linear(Matrix2::identity(), unit.clone()).unwrap();
    let sensor = Sensor::linear(Matrix2::identity(), unit.clone()).unwrap();
    let prior = Gaussian::around(Vector2::zeros(), &unit).unwrap();
    let afresh = Gaussian::new(vector![100.0], matrix![1.0]).unwrap();
    let other = Gaussian::new(vector![100.0, 0.0], matrix![4.0, 0.0; 0.0, 1.0]).unwrap();
    let (reading, clutter) = ([100.0, 0.0], kalmanac::Clutter::new(0.9, 0.01).unwrap());
    let updates: [&dyn Fn(&mut Gaussian<f64, U2>); 5] = [
        &|belief| belief.constrain(&matrix![0.0, 1.0], [0.0]).unwrap(),
        &|belief| drop(clutter.update(&Kf, belief, &sensor, [reading]).unwrap()),
        &|belief| *belief = Kf.expect(belief, &sensor).unwrap().posterior(&reading).unwrap(),
        &|belief| *belief = belief.intersection_at(&other, 0.5).unwrap(),
        &|belief| *belief = belief.convert::<SquareRoot>().unwrap().convert().unwrap(),
    ];
    for update in updates {
        // A change to the prior comes before every link.
        let mut track = Trajectory::new(prior.clone());
        track.belief_mut().reset_states([0], &afresh).unwrap();
        track.predict(&Kf, &walk).unwrap();
        update(track.belief_mut());
        assert!(track.smooth().is_ok());

        track.predict(&Kf, &walk).unwrap();
        track.belief_mut().reset_states([0], &afresh).unwrap();
        update(track.belief_mut());
        assert_eq!(track.smooth(), Err(Error::Unrecorded.at_step(2)));
    }

    let modes = kalmanac::imm::Imm::new(&prior, &matrix![0.9, 0.1; 0.1, 0.9], [0.5, 0.5]).unwrap();
    let mut run = kalmanac::imm::ImmTrajectory::new(modes);
    run.predict(|_, track| track.predict(&Kf, &walk)).unwrap();
    run.current_mut().weigh(|_, belief| belief.reset_states([0], &afresh).map(|()| 0.0)).unwrap();
    run.predict(|_, track| track.predict(&Kf, &walk)).unwrap();
    assert_eq!(run.smooth().err(), Some(Error::Unrecorded.at_step(1)));
}
