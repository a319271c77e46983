//! Consider states, the gain, and inflating or replacing a covariance, against textbook matrices.

use kalmanac::{Clutter, Covariance};
use kalmanac_tests::*;

use super::*;

type Moments = (DVector<f64>, DMatrix<f64>);

fn reader(seed: u64, m: usize, n: usize) -> (LinearSensor<f64, Dyn, Dyn>, DVector<f64>) {
    let mut random = Random::new(seed);
    let noise = Noise::new(random.covariance(m)).unwrap();
    (Sensor::linear(random.matrix(m, n), noise).unwrap(), random.vector(m))
}

/// Kalman's gain, with zeros in the rows of the `considered` states.
fn gain(
    p: &DMatrix<f64>,
    sensor: &LinearSensor<f64, Dyn, Dyn>,
    considered: &[usize],
) -> DMatrix<f64> {
    let (h, r) = (sensor.function().matrix(), sensor.noise().covariance());
    let mut gain = p * h.transpose() * (h * p * h.transpose() + r).try_inverse().unwrap();
    considered.iter().for_each(|&i| gain.row_mut(i).fill(0.0));
    gain
}

/// Joseph's form, which holds for any gain.
fn schmidt(
    (m, p): &Moments,
    (sensor, y): &(LinearSensor<f64, Dyn, Dyn>, DVector<f64>),
    considered: &[usize],
) -> Moments {
    let (h, k) = (sensor.function().matrix(), gain(p, sensor, considered));
    let kept = DMatrix::identity(m.len(), m.len()) - &k * h;
    let left = &kept * p * kept.transpose() + &k * sensor.noise().covariance() * k.transpose();
    (m + &k * (y - h * m), left)
}

#[test]
fn considered_states_have_no_gain_under_every_form_and_wrapper() {
    all_forms!(|F| {
        let ((prior, mean, covariance), read) = (random::<F>(1, 5), reader(2, 3, 5));
        let (m, p) = schmidt(&(mean, covariance), &read, &[3, 1]);
        let wrapped = Iterated::new(Sequential::new(Ukf::default()), Iterations::default());
        each_filter!([Kf, Gated::new(wrapped, 1.0 - 1e-14).unwrap()], |filter| {
            let mut belief = prior.clone();
            filter.update(&mut belief.considering([3, 1]).unwrap(), &read.0, &read.1).unwrap();
            assert_belief(&belief, m.as_slice(), p.as_slice(), 1e-11);
            assert_eq!([1, 3].map(|i| belief.mean()[i]), [1, 3].map(|i| prior.mean()[i]));
        });
    });
}

#[test]
fn a_reading_of_chosen_components_with_a_gap_considers_states_that_it_does_not_read() {
    each_form!([Covariance, SquareRoot], |F| {
        let ((mut belief, mean, covariance), (sensor, y)) = (random::<F>(3, 5), reader(4, 2, 3));
        let row = sensor.function().matrix().rows(1, 1) * picks(&[4, 0, 1], 5);
        let noise = Noise::from_variances(vec![sensor.noise().variances()[1]]).unwrap();
        let whole = (Sensor::linear(row, noise).unwrap(), dvector![y[1]]);
        let (m, p) = schmidt(&(mean, covariance), &whole, &[1, 2]);
        let state = &mut belief.considering(1..3).unwrap();
        Kf.update_on(state, [4, 0, 1], &sensor, &[None, Some(y[1])]).unwrap();
        assert_belief(&belief, m.as_slice(), p.as_slice(), 1e-12);
    });
}

/// Every error is a linear function of the shocks, so the smoother's own can be written down.
#[test]
fn a_smoother_states_the_true_covariance_of_its_errors_after_considered_updates() {
    let (prior, _, covariance) = random::<Covariance>(5, 3);
    let (sensor, mut random) = (reader(6, 1, 3).0, Random::new(7));
    let (transition, process) = (random.matrix(3, 3), random.covariance(3));
    let motion = Motion::linear(&transition, Noise::new(&process).unwrap()).unwrap();
    let root = |p: &DMatrix<f64>| p.clone().cholesky().unwrap().l();
    let run = |shock: usize| {
        let unit = |first: usize, n| DVector::from_fn(n, |i, _| f64::from(first + i == shock));
        let first = prior.mean() + root(&covariance) * unit(0, 3);
        let (mut truth, mut track) = (first.clone(), Trajectory::new(prior.clone()));
        for k in 0..3 {
            truth = &transition * truth + root(&process) * unit(3 + 4 * k, 3);
            let y =
                sensor.function().matrix() * &truth + sensor.noise().factor() * unit(6 + 4 * k, 1);
            track.predict(&Kf, &motion).unwrap();
            Kf.update(&mut track.considering([2]).unwrap(), &sensor, &y).unwrap();
        }
        let smoothed = track.smooth().unwrap().swap_remove(0);
        (first - smoothed.mean(), smoothed.covariance())
    };
    let errors = DMatrix::from_columns(&Vec::from_iter((0..15).map(|shock| run(shock).0)));
    assert_close(run(0).1.as_slice(), (&errors * errors.transpose()).as_slice(), 1e-11);
    assert!((run(0).1 - &covariance).amax() > 1e-3, "it did not smooth");
}

#[test]
fn what_cannot_leave_states_considered_is_refused_with_nothing_lost() {
    let ((prior, ..), (sensor, y)) = (random::<Covariance>(8, 3), reader(9, 1, 3));
    let mut belief = prior.clone();
    assert_says(belief.considering([3]), &["no component 3"]);
    assert_says(belief.considering([1, 1]), &["listed twice"]);
    let state = &mut belief.considering([0]).unwrap();
    assert_says(state.considering([1]), &["in one call"]);
    assert_says(state.update_to(random(10, 3).0), &["no linear reading"]);
    let clutter = Clutter::new(0.9, 0.1).unwrap();
    assert_says(clutter.update(&Kf, state, &sensor, [y.clone(), -y]), &["no linear reading"]);
    assert_says(Kf.update(state, &sensor, &[f64::NAN]), &["NaN"]);
    assert_eq!(belief, prior);
}

#[test]
fn a_considered_state_stays_so_when_others_are_dropped() {
    let ((mut belief, mean, _), (sensor, y)) = (random::<Covariance>(11, 3), reader(12, 1, 2));
    let state = &mut belief.considering([2]).unwrap();
    state.drop_states([0]).unwrap();
    Kf.update(state, &sensor, &y).unwrap();
    assert!(belief.mean()[0] != mean[1] && belief.mean()[1] == mean[2]);
}

#[test]
fn the_gain_is_the_textbooks() {
    all_forms!(|F| {
        let ((belief, _, covariance), (sensor, _)) = (random::<F>(13, 4), reader(14, 2, 4));
        each_filter!([Kf, Ukf::default()], |filter| {
            let got = filter.expect(&belief, &sensor).unwrap().gain().unwrap();
            assert_close(got.as_slice(), gain(&covariance, &sensor, &[]).as_slice(), 1e-12);
        });
    });
    let certain = Gaussian::new(vector![0.0], matrix![0.0]).unwrap();
    let exact = Sensor::linear(matrix![1.0], Noise::zero(U1)).unwrap();
    assert_says(Kf.expect(&certain, &exact).unwrap().gain(), &["singular"]);
}

#[test]
fn inflation_multiplies_one_block_at_fixed_and_run_time_sizes() {
    all_forms!(|F| {
        let (mut belief, mean, mut p) = random::<F>(15, 4);
        let mut fixed = belief.marginal::<U4>(0..4).unwrap();
        belief.inflate_covariance([3, 1], 2.5).unwrap();
        fixed.inflate_covariance([3, 1], 2.5).unwrap();
        [(1, 1), (1, 3), (3, 1), (3, 3)].into_iter().for_each(|at| p[at] *= 2.5);
        assert_belief(&belief, mean.as_slice(), p.as_slice(), 1e-13);
        assert_belief(&fixed, mean.as_slice(), p.as_slice(), 1e-13);

        let before = belief.clone();
        for factor in [0.9, f64::NAN, f64::INFINITY] {
            assert_says(belief.inflate_covariance(0..4, factor), &["at least 1"]);
        }
        let vast = &mut Belief::<f64, U1, F>::new(vector![0.0], matrix![1e300]).unwrap();
        assert_says(vast.inflate_covariance([0], 1e9), &["inflated variance"]);
        assert_says(belief.inflate_covariance([4], 2.0), &["no component 4"]);
        assert_eq!(belief, before);
    });
}

#[test]
fn a_variance_that_overflows_in_part_of_a_state_is_an_error() {
    each_form!(|F| {
        let mut vast = belief::<f64, F>(&[0.0; 2], &[1.2e308, 1.0, 1.0, 1.0]);
        assert_says(Kf.predict_on(&mut vast, [0], &motion(&[1.0], &[1.2e308])), &["infinite"]);
    });
}

#[test]
fn a_new_covariance_or_posterior_keeps_the_angles() {
    all_forms!(|F| {
        let at =
            |angle, variance| Belief::<f64, U1, F>::new(vector![angle], matrix![variance]).unwrap();
        let mut belief = at(3.0, 1.0).with_angle(0).unwrap();
        belief.set_covariance(matrix![0.25]).unwrap();
        assert_says(belief.set_covariance(matrix![-1.0]), &["semidefinite"]);
        assert_eq!(belief, at(3.0, 0.25).with_angle(0).unwrap());
        belief.update_to(at(4.0, 0.25)).unwrap();
        assert_eq!(belief, at(4.0, 0.25).with_angle(0).unwrap());
    });
    assert_says(random::<Covariance>(1, 3).0.set_covariance(DMatrix::identity(2, 2)), &["size 2"]);
}
