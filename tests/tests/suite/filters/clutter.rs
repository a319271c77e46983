//! Probabilistic data association, and the IMM's priors and changing transitions.

use std::f64::consts::TAU;

use kalmanac::Clutter;
use kalmanac::imm::ImmTrajectory;
use kalmanac::prelude::*;
use kalmanac_tests::*;

#[test]
fn the_update_is_the_textbooks() {
    // The first component is an angle, the second is exact, and the third is missing.
    let slope = rows::<f64>(3, &[1.0, 0.0, 0.0, 0.0, 1.0, 2.0, 1.0, 1.0, 1.0]);
    let noise = Noise::from_variances(vec![0.02, 0.0, 1.0]).unwrap();
    let camera = Sensor::linear(&slope, noise).unwrap().with_angle(0).unwrap();
    let (mean, prior) = (column::<f64>(&[3.1, 1.0, 2.0]), Random::new(1).covariance(3) * 0.05);
    let residuals = [[0.2, 0.3], [-0.3, 0.1], [0.1, -0.6], [0.0, 40.0]].map(|it| column(&it));
    let seen = |v: &DVector<f64>| vec![Some(wrap_angle(3.1 + v[0])), Some(5.0 + v[1]), None];

    let cross = &prior * slope.rows(0, 2).transpose();
    let spread = slope.rows(0, 2) * &cross + rows::<f64>(2, &[0.02, 0.0, 0.0, 0.0]);
    let inverse = spread.clone().try_inverse().unwrap();
    let odds = |v: &DVector<f64>| {
        0.8 / 0.3 * f64::exp(-0.5 * v.dot(&(&inverse * v))) / (TAU * spread.determinant().sqrt())
    };
    let (miss, gain) = (1.0 - 0.8 * 0.99, &cross * &inverse);
    let total = miss + residuals.iter().map(odds).sum::<f64>();
    let shares = residuals.each_ref().map(|v| odds(v) / total);
    let each = || residuals.iter().zip(shares);
    let combined: DVector<f64> = each().map(|(v, share)| v * share).sum();
    let scatter: DMatrix<f64> = each().map(|(v, share)| v * v.transpose() * share).sum();
    let covariance = &prior - &gain * cross.transpose() * (1.0 - miss / total)
        + &gain * (scatter - &combined * combined.transpose()) * gain.transpose();

    let clutter = Clutter::new(0.8, 0.3).unwrap().with_gate(0.99).unwrap();
    each_form!([kalmanac::Covariance, SquareRoot], |F| each_filter!(
        [Kf, Ukf::default(), Sequential::new(Kf)],
        |filter| {
            let start = Belief::<f64, Dyn, F>::new(mean.clone(), &prior).unwrap();
            let mut belief = start.with_angle(0).unwrap();
            let found = clutter.update(&filter, &mut belief, &camera, residuals.iter().map(seen));
            let found = found.unwrap();
            assert_close(found.probabilities(), &shares, 1e-12);
            assert_close(&[found.missed()], &[miss / total], 1e-12);
            assert_close(&[found.log_likelihood_ratio()], &[total.ln()], 1e-12);
            assert!(belief.error(&(&mean + &gain * &combined)).unwrap().amax() < 1e-12);
            assert_close(belief.covariance().as_slice(), covariance.as_slice(), 1e-12);
        }
    ));
}

#[test]
fn empty_frames_are_ordinary_and_bad_ones_change_nothing() {
    let (prior, camera) = (belief::<f64, SquareRoot>(&[0.0; 2], &IDENTITY), sensor(&CV, &IDENTITY));
    let (mut state, usual) = (prior.clone(), Clutter::new(0.9, 0.1).unwrap());
    let mut update = |clutter: Clutter<f64>, frame: &[[Option<f64>; 2]]| {
        clutter.update(&Gated::new(Kf, 0.999).unwrap(), &mut state, &camera, frame)
    };
    for frame in [&[][..], &[[None; 2], [Some(1e3); 2]]] {
        let found = update(usual, frame).unwrap();
        assert_eq!((found.missed(), found.probabilities()), (1.0, &[0.0; 2][..frame.len()]));
        assert_close(&[found.log_likelihood_ratio()], &[f64::ln(1.0 - 0.9 * 0.999)], 1e-14);
    }
    assert_says(update(usual, &[[Some(0.0); 2], [Some(0.0), None]]), &["same missing"]);
    assert_says(update(usual, &[[Some(0.0); 2], [Some(f64::NAN); 2]]), &["reading is NaN"]);
    let certain = Clutter::new(1.0, 0.1).unwrap().update(&Kf, &mut state, &camera, [[None; 2]]);
    assert_says(certain, &["detection is certain"]);
    assert_eq!(state, prior);
    assert_says(Clutter::new(-0.1, 1.0), &["probability of detection"]);
    assert_says(Clutter::new(0.5, 0.0), &["density"]);
    assert_says(usual.with_gate(1.0), &["gate"]);
}

#[test]
fn a_miss_allows_for_the_narrowest_gate_wherever_it_is() {
    // `S = 2 I`. The second detection has a NIS of 8, which is inside 0.99 and outside 0.95.
    let (prior, radar) =
        (belief::<f64, SquareRoot>(&[0.0; 2], &IDENTITY), sensor(&IDENTITY, &IDENTITY));
    let (frame, clutter) = ([[2.0, 2.0], [4.0, 0.0]], Clutter::new(0.99, 0.1).unwrap());
    let (miss, hit) = (1.0 - 0.99 * 0.95, 9.9 * f64::exp(-2.0) / (2.0 * TAU));
    let share = hit / (miss + hit);
    let require = |update: &dyn Fn(&mut _) -> Result<kalmanac::Association<f64>, Error>| {
        let mut state = prior.clone();
        let found = update(&mut state).unwrap();
        assert_close(&[found.missed()], &[0.35818], 2e-5);
        assert_close(found.probabilities(), &[share, 0.0], 1e-12);
        assert_close(&[found.log_likelihood_ratio()], &[f64::ln(miss + hit)], 1e-12);
        assert_close(state.mean().as_slice(), &[share; 2], 1e-12);
    };
    let [narrow, wide] = [0.95, 0.99].map(|probability| Gated::new(Kf, probability).unwrap());
    require(&|state| clutter.update(&narrow, state, &radar, frame));
    require(&|state| clutter.with_gate(0.99)?.update(&narrow, state, &radar, frame));
    require(&|state| clutter.with_gate(0.95)?.update(&wide, state, &radar, frame));
    let nested = Gated::new(Sequential::new(&narrow), 0.99).unwrap();
    require(&|state| clutter.update(&nested, state, &radar, frame));
}

#[test]
fn a_gate_on_each_component_counts_for_one_and_is_refused_for_more() {
    let (gated, clutter) =
        (Gated::per_component(Kf, 0.9).unwrap(), Clutter::new(1.0, 0.1).unwrap());
    let mut state = belief::<f64, SquareRoot>(&[0.0; 2], &IDENTITY);
    let found = clutter.update(&gated, &mut state, &sensor(&[1.0, 0.0], &[1.0]), [[9.0]]).unwrap();
    assert_close(&[found.log_likelihood_ratio()], &[0.1_f64.ln()], 1e-11);
    let found = clutter.update(&gated, &mut state, &sensor(&CV, &IDENTITY), [[0.0; 2]]);
    assert_says(found, &["per_component", "use `Gated::new`"]);
}

#[test]
fn a_target_out_of_view_is_left_alone() {
    let (clutter, camera) = (Clutter::new(0.0, 0.01).unwrap(), sensor(&[1.0], &[1.0]));
    let unknown = InformationGaussian::uninformed(dvector![0.0]).unwrap();
    for prior in [belief(&[1.0], &[2.0]), unknown] {
        let mut state = prior.clone();
        let found = clutter.update(&Kf, &mut state, &camera, [[1.0], [1e300]]).unwrap();
        assert_eq!((found.missed(), found.log_likelihood_ratio()), (1.0, 0.0));
        assert_eq!((found.probabilities(), &state), (&[0.0; 2][..], &prior));
        assert_says(clutter.update(&Kf, &mut state, &camera, [[f64::NAN]]), &["reading is NaN"]);
    }
}

#[test]
fn clutter_weighs_modes_that_have_priors_of_their_own() {
    let at = |mean: f64| belief::<f64, kalmanac::Covariance>(&[mean], &[1.0]);
    let (stay, camera) = (Matrix2::identity(), sensor(&[1.0], &[1.0]));
    let mut imm = Imm::with_priors([at(0.0), at(4.0)], &stay, [0.25, 0.75]).unwrap();
    let clutter = Clutter::new(0.5, 0.1).unwrap();
    let total = imm.weigh(|_, belief| {
        Ok(clutter.update(&Kf, belief, &camera, [[0.0]])?.log_likelihood_ratio())
    });
    let ratio = |gap: f64| 0.5 + 5.0 * f64::exp(-gap * gap / 4.0) / f64::sqrt(2.0 * TAU);
    let shares = vector![0.25 * ratio(0.0), 0.75 * ratio(4.0)];
    assert_close(&[total.unwrap()], &[shares.sum().ln()], 1e-14);
    assert_says(imm.weigh(|_, _| Ok(f64::NAN)), &["log-likelihood is NaN"]);
    assert_close(&imm.probabilities(), (shares / shares.sum()).as_slice(), 1e-14);

    let turning = at(0.0).with_angle(0).unwrap();
    assert_says(Imm::with_priors([at(0.0), turning], &stay, [0.5; 2]), &["same angles"]);
    assert_says(Imm::with_priors([at(0.0)], &stay, [0.5; 2]), &["list of priors"]);
}

#[test]
fn a_transition_that_changes_is_smoothed_as_it_was_used() {
    // Each mode forgets the state, so this is a hidden Markov chain, and the IMM is exact.
    let switches =
        [[0.9, 0.3], [0.2, 0.0], [0.5, 0.6]].map(|[a, b]| matrix![a, 1.0 - a; b, 1.0 - b]);
    let (variances, readings) = ([1.0, 30.0], [0.3, 7.0, -2.0]);
    let prior = belief::<f64, SquareRoot>(&[0.0], &[1.0]);
    let mut track = ImmTrajectory::new(Imm::new(&prior, &Matrix2::identity(), [0.4, 0.6]).unwrap());
    for (switch, reading) in switches.iter().zip(readings) {
        track.current_mut().set_transition(switch).unwrap();
        assert_says(track.current_mut().set_transition(&(switch * 2.0)), &["sum of a row"]);
        track
            .predict(|mode, track| track.predict(&Kf, &motion(&[0.0], &[variances[mode]])))
            .unwrap();
        let sensor = sensor(&[1.0], &[1.0]);
        track.current_mut().update(|_, belief| Kf.update(belief, &sensor, &[reading])).unwrap();
    }
    let weight = |path: usize| {
        (0..3).fold([0.4, 0.6][path & 1], |weight: f64, k| {
            let (from, to) = (path >> k & 1, path >> (k + 1) & 1);
            let variance: f64 = variances[to] + 1.0;
            let density = f64::exp(-0.5 * readings[k] * readings[k] / variance) / variance.sqrt();
            weight * switches[k][(from, to)] * density
        })
    };
    for (k, smoothed) in track.smooth().unwrap().iter().enumerate() {
        let first: f64 = (0..16).filter(|path| path >> k & 1 == 0).map(weight).sum();
        let expected = first / (0..16).map(weight).sum::<f64>();
        assert_close(&smoothed.probabilities(), &[expected, 1.0 - expected], 1e-10);
    }
}

#[test]
fn a_detection_of_an_unknown_state_has_no_density() {
    let mut belief = InformationGaussian::uninformed(dvector![0.0]).unwrap();
    let (before, clutter) = (belief.clone(), Clutter::new(0.8, 0.3).unwrap());
    let found = clutter.update(&Kf, &mut belief, &sensor(&[1.0], &[1.0]), [[1.0]]);
    assert_says(found, &["nothing is known"]);
    assert_eq!(belief, before);
}
