//! A model on chosen components.

use kalmanac::prelude::*;
use kalmanac_tests::*;

use super::{picks, random};
use crate::models::autodiff::{Radar, model};
use crate::promises::allocation::allocations;

model!(Swirl: U2 => U2, |x| vector![x[0] + x[1].sin(), x[1] * x[0] * 0.3]);

/// A motion whose noise scales with the state.
struct Grow;

impl Parametric for Grow {
    type Input = U2;
    type Parameters = U1;
    type Output = U2;

    fn eval<S: Real>(&self, x: &Vector2<S>, rate: &Vector1<S>) -> Vector2<S> {
        vector![x[0] * rate[0].exp(), x[1] + x[0] * x[0]]
    }
}

const CHOSEN: [usize; 2] = [5, 1];

fn noise() -> Noise<f64, U2> {
    Noise::new(matrix![0.3, 0.1; 0.1, 0.2]).unwrap()
}

/// The whole belief once its chosen components are distributed as `part`, and the others keep their
/// regression on them.
fn regressed(prior: &Gaussian<f64, Dyn>, part: &Gaussian<f64, U2>) -> Gaussian<f64, Dyn> {
    let (pick, p) = (picks(&CHOSEN, prior.size().0), prior.covariance());
    let own = &pick * &p * pick.transpose();
    let gain = &p * pick.transpose() * own.clone().try_inverse().unwrap();
    let mean = prior.mean() + &gain * (plain(part.mean()).column(0) - &pick * prior.mean());
    Gaussian::new(mean, &p + &gain * (plain(&part.covariance()) - own) * gain.transpose()).unwrap()
}

#[test]
fn a_linear_model_on_components_is_the_whole_model() {
    let (f, h) = (dmatrix![0.9, -0.4; 0.2, 1.1], dmatrix![1.0, 2.0; -1.0, 0.5]);
    let (pick, q) = (picks(&CHOSEN, 7), plain(&noise().covariance()));
    let motion = Motion::linear(&f, Noise::new(&q).unwrap()).unwrap();
    let sensor = Sensor::linear(&h, Noise::new(&q).unwrap()).unwrap();
    all_forms!(|F| each_filter!([Kf, Ukf::default()], |filter| {
        let (mut belief, mut m, mut p) = random::<F>(1, 7);
        filter.predict_on(&mut belief, CHOSEN, &motion).unwrap();
        let whole = DMatrix::identity(7, 7) + pick.transpose() * (&f * &pick - &pick);
        (m, p) = (&whole * m, &whole * p * whole.transpose() + pick.transpose() * &q * &pick);
        assert_belief(&belief, m.as_slice(), p.as_slice(), 1e-13);

        // The first component is missing.
        let innovation =
            filter.update_on(&mut belief, CHOSEN, &sensor, &[None, Some(2.0)]).unwrap();
        let row = h.row(1) * &pick;
        let (s, v) = ((&row * &p * row.transpose())[0] + q[(1, 1)], 2.0 - (&row * &m)[0]);
        let gain = &p * row.transpose() / s;
        (m, p) = (m + &gain * v, p - &gain * gain.transpose() * s);
        assert_belief(&belief, m.as_slice(), p.as_slice(), 1e-13);
        assert_close(&[innovation.nis()], &[v * v / s], 1e-13);
    }));
}

#[test]
fn wrappers_and_sigma_points_do_to_the_part_what_they_would_to_it_alone() {
    let (prior, ..) = random::<kalmanac::Covariance>(2, 7);
    let sensor = Sensor::new(Radar, noise().scaled(0.1).unwrap()).with_angle(1).unwrap();
    let once = Iterations::new(1, 1e-9).unwrap();
    each_filter!(
        [
            Ekf,
            Ukf::default(),
            Gated::per_component(Ekf, 0.9).unwrap(),
            Robust::student_t(Sequential::new(Ekf), 3.0).unwrap(),
            Iterated::new(Robust::huber(Ukf::default(), 1.0).unwrap(), Iterations::default()),
            Iterated::new(Ekf, once)
        ],
        |filter| each_form!([kalmanac::Covariance, SquareRoot], |F| {
            // Some are so far round that a whole step raises the cost.
            for reading in [[1.0, 0.5], [9.0, -1.0], [0.1, 3.0], [4.0, 2.0], [4.0, -2.5]] {
                let (mut whole, mut part) =
                    (prior.convert::<F>().unwrap(), prior.marginal::<U2>(CHOSEN).unwrap());
                let got = filter.update_on(&mut whole, CHOSEN, &sensor, &reading).unwrap();
                let alone = filter.update(&mut part, &sensor, &reading).unwrap();
                assert_same(&whole, &regressed(&prior, &part), 1e-7);
                assert_eq!(Vec::from_iter(got.rejected()), Vec::from_iter(alone.rejected()));
                assert_close(
                    &[got.counted_log_likelihood()],
                    &[alone.counted_log_likelihood()],
                    1e-7,
                );
            }
        })
    );
}

#[test]
fn inner_noise_and_curvature_reach_the_other_states() {
    let motion =
        Motion::new(Grow.with_noise(Noise::from_std_devs([0.1]).unwrap()), Noise::zero(U2));
    each_form!(|F| {
        let (mut belief, m, p) = random::<F>(3, 7);
        GaussHermite::new(9).unwrap().predict_on(&mut belief, CHOSEN, &motion).unwrap();
        // Stein's lemma: a covariance with `g(x)` is that with `x` times the mean slope of `g`.
        let (got, growth) = (belief.covariance(), 0.005_f64.exp());
        assert_close(
            &[belief.mean()[5], belief.mean()[1]],
            &[m[5] * growth, m[1] + m[5] * m[5] + p[(5, 5)]],
            1e-12,
        );
        assert_close(
            &[got[(3, 5)], got[(1, 3)]],
            &[p[(3, 5)] * growth, p[(3, 1)] + 2.0 * m[5] * p[(3, 5)]],
            1e-12,
        );
        let second = (m[5] * m[5] + p[(5, 5)]) * 0.02_f64.exp();
        assert_close(
            &[got[(5, 5)], got[(0, 6)]],
            &[second - (m[5] * growth).powi(2), p[(0, 6)]],
            1e-12,
        );
    });
}

#[test]
fn a_fixed_size_in_single_precision_never_allocates_and_agrees() {
    each_form!([kalmanac::Covariance, SquareRoot], |F| {
        let (mut double, m, p) = random::<F>(4, 7);
        Ekf.predict_on(&mut double, CHOSEN, &Motion::new(Swirl, noise())).unwrap();
        Ekf.update_on(&mut double, [6, 5], &Sensor::new(Radar, noise()), &[1.0, 0.5]).unwrap();

        let noise = Noise::new(noise().covariance().cast::<f32>()).unwrap();
        let (m, p) = (m.fixed_rows::<7>(0).into_owned(), p.fixed_view::<7, 7>(0, 0).into_owned());
        let mut single = Belief::<f32, U7, F>::new(m.cast::<f32>(), p.cast()).unwrap();
        let steps = || {
            Ekf.predict_on(&mut single, CHOSEN, &Motion::new(Swirl, noise.clone())).unwrap();
            Ekf.update_on(&mut single, [6, 5], &Sensor::new(Radar, noise.clone()), &[1.0, 0.5])
                .unwrap();
        };
        assert_eq!(allocations(steps), 0);
        assert_same(&single, &double, 1e-5);
    });
}

#[test]
fn a_large_covariance_changes_in_place_and_stays_symmetric() {
    let (mut belief, ..) = random::<kalmanac::Covariance>(5, 301);
    let (motion, sensor) = (Motion::new(Swirl, noise()), Sensor::new(Radar, noise()));
    let mut step = || {
        Ekf.predict_on(&mut belief, CHOSEN, &motion).unwrap();
        Ukf::default().update_on(&mut belief, [300, 5], &sensor, &[1.0, 0.5]).unwrap();
    };
    // The first step fills the pool, and takes no second covariance for that.
    assert!(allocation_counter::measure(&mut step).bytes_total < 301 * 301 * 8 / 4);
    assert_eq!(allocations(step), 0);
    assert_eq!(belief.covariance(), belief.covariance().transpose());
}

#[test]
fn a_failed_step_names_its_cause_and_changes_nothing() {
    let (motion, sensor) = (Motion::new(Swirl, noise()), Sensor::new(Radar, noise()));
    let vast = Motion::linear(matrix![1e200, 0.0; 0.0, 1.0], noise()).unwrap();
    each_form!(|F| {
        let (mut belief, ..) = random::<F>(6, 7);
        belief.set_mean(DVector::zeros(7)).unwrap();
        let before = belief.clone();
        assert_says(Ekf.predict_on(&mut belief, [1, 7], &motion), &["no component 7", "size 7"]);
        assert_says(Ekf.predict_on(&mut belief, [3, 3], &motion), &["component 3 is listed twice"]);
        assert_says(Ekf.predict_on(&mut belief, 0.., &motion), &["no component 7"]);
        assert_says(Ekf.predict_on(&mut belief, 0..3, &motion), &["list of components has size 3"]);
        assert_says(Kf.predict_on(&mut belief, CHOSEN, &vast), &["infinite"]);
        assert_says(Ekf.update_on(&mut belief, CHOSEN, &sensor, &[1.0, 0.0]), &["Jacobian"]);
        assert_says(
            Ukf::default().update_on(&mut belief, CHOSEN, &sensor, &[f64::NAN, 0.0]),
            &["reading"],
        );
        let missing = Ekf.update_on(&mut belief, CHOSEN, &sensor, &None::<[f64; 2]>).unwrap();
        assert_eq!((missing.degrees_of_freedom(), &belief), (0, &before));
    });

    // The part's mean stays in range, and that of a state which it is correlated with does not.
    let mut belief =
        Gaussian::new(vector![0.0, 1.7e308], matrix![1.0, 1e150; 1e150, 2e300]).unwrap();
    let (before, gauge) = (belief.clone(), sensor_of_one());
    assert_says(Kf.update_on(&mut belief, [0], &gauge, &1e158), &["corrected mean"]);
    assert_eq!(belief, before);
}

fn sensor_of_one() -> LinearSensor<f64, U1, U1> {
    Sensor::linear(matrix![1.0], Noise::from_variances([1.0]).unwrap()).unwrap()
}

#[test]
fn a_negative_weight_is_refused_only_if_the_whole_state_has_no_covariance() {
    model!(Bowl: U1 => U1, |x| vector![x[0] + x[0] * x[0]]);
    // For a standard normal these points give the variance 1 + beta + kappa.
    let (points, motion) = (Ukf::new(1.0, 0.0, -0.5).unwrap(), Motion::new(Bowl, Noise::zero(U1)));
    each_form!(|F| {
        let start =
            |c: f64| Belief::<f64, U2, F>::new(Vector2::zeros(), matrix![1.0, c; c, 1.0]).unwrap();
        let (mut loose, mut track) = (start(0.5), Trajectory::new(start(0.5)));
        points.predict_on(&mut loose, [0], &motion).unwrap();
        points.predict_on(&mut track, [0], &motion).unwrap();
        assert_belief(&loose, &[1.0, 0.0], &[0.5, 0.5, 0.5, 1.0], 1e-13);
        assert_same(track.belief(), &loose, 1e-13);
        assert_says(points.predict_on(&mut start(0.9), [0], &motion), &["semidefinite"]);
    });
}
