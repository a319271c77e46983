//! Every operation on every curved space, held to least squares or Monte Carlo, and to symmetry
//! under swapping its arguments and moving the world.
//!
//! Beliefs are correlated and far from the origin. Where an operation claims the posterior's mode,
//! its corrections are metres and tenths of a radian.

mod answers;
mod parts;
mod scenes;

use std::marker::PhantomData;

use answers::*;
use kalmanac::prelude::*;
use kalmanac::{Covariance, Growing, PlanarMap, PointOf, World};
use kalmanac_tests::Random;
use scenes::*;

const SEEDS: u64 = 3;

/// How many pairs of draws Monte Carlo takes, and what it then resolves of a standard covariance:
/// four of its standard errors.
const PAIRS: usize = 1000;
const SAMPLING: f64 = 0.18;

/// What differences and a converged search leave of an identity, in standard deviations.
const EXACT: f64 = 1e-4;

/// The deviation of a reading of a point.
const BLUR: f64 = 0.05;

/// The seeded parts of a problem.
struct Cases<X>(Random, PhantomData<X>);

impl<X: Scene> Cases<X> {
    fn each(mut check: impl FnMut(&mut Self)) {
        for seed in 0..SEEDS {
            println!("seed {seed}");
            check(&mut Self(Random::new(seed), PhantomData));
        }
    }

    fn twist(&mut self, metres: f64, radians: f64) -> Vector6<f64> {
        let size = |i: usize| {
            if !X::AXES.contains(&i) {
                0.0
            } else if i < 3 {
                metres
            } else {
                radians
            }
        };
        Vector6::from_fn(|i, _| size(i) * self.0.normal())
    }

    fn around(&mut self, mean: PointOf<f64, X>, metres: f64, radians: f64) -> Normal<X> {
        let scales =
            DVector::from_fn(X::SIZE, |i, _| if X::TURNS.contains(&i) { radians } else { metres });
        let covariance = self.0.covariance(X::SIZE).component_mul(&(&scales * scales.transpose()));
        Normal { mean, covariance }
    }

    fn normal(&mut self, metres: f64, radians: f64) -> Normal<X> {
        let start = plus::<X>(&X::start(), self.0.vector(X::SIZE).as_slice());
        let mean = X::moved(&start, &self.twist(3.0, 2.0), &Vector6::zeros());
        self.around(mean, metres, radians)
    }

    fn draw(&mut self, normal: &Normal<X>) -> PointOf<f64, X> {
        normal.draws(1, &mut self.0).swap_remove(0)
    }

    fn reading(&mut self, truth: &PointOf<f64, X>) -> DVector<f64> {
        survey::<X>().function().apply(truth) + self.0.vector(9) * BLUR
    }
}

fn survey<X: Scene>() -> Sensor<f64, Survey<X>> {
    Sensor::new(Survey(PhantomData), Noise::from_std_devs(vec![BLUR; 9]).unwrap())
}

fn misfit<X: Scene>(x: &PointOf<f64, X>, reading: &DVector<f64>) -> DVector<f64> {
    (Survey::<X>(PhantomData).eval::<f64>(x) - reading) / BLUR
}

/// What is read after the `world` has moved.
fn moved_reading(reading: &DVector<f64>, world: &Vector6<f64>) -> DVector<f64> {
    let frame = Se3::exp(world);
    let point =
        |at: &[f64]| frame.translation.vector + frame.rotation * Vector3::from_column_slice(at);
    DVector::from_iterator(9, reading.as_slice().chunks(3).flat_map(|at| point(at).data.0[0]))
}

fn updated<X: Scene, F: Form>(
    filter: &impl GaussianFilter<f64, Survey<X>>,
    prior: &Normal<X>,
    reading: &DVector<f64>,
) -> Normal<X> {
    let mut belief = prior.belief::<F>();
    filter.update(&mut belief, &survey(), reading).unwrap();
    Normal::of(&belief)
}

fn iterated<A>(filter: A) -> Iterated<A> {
    Iterated::new(filter, Iterations::new(200, 1e-7).unwrap())
}

fn predictions_describe_the_draws<X: Scene, F: Form>() {
    Cases::<X>::each(|cases| {
        let (prior, step) = (cases.normal(0.5, 0.03), cases.twist(3.0, 1.0));
        let motion = Motion::new(Stride::<X>(step, PhantomData), Noise::zero(X::dim(&prior.mean)));
        let draws = Vec::from_iter(
            prior.draws(PAIRS, &mut cases.0).iter().map(|x| motion.function().apply(x)),
        );
        let (mut tangent, mut sampled) = (prior.belief::<F>(), prior.belief::<F>());
        Ekf.predict(&mut tangent, &motion).unwrap();
        Ukf::default().predict(&mut sampled, &motion).unwrap();
        Normal::of(&tangent).assert_describes(&draws, SAMPLING);
        Normal::of(&sampled).assert_describes(&draws, SAMPLING);
    });
}

fn updates_reach_the_mode<X: Scene, F: Form>() {
    Cases::<X>::each(|cases| {
        let mode = |prior: &Normal<X>, truth: &PointOf<f64, X>, reading: &DVector<f64>| {
            let whiten = prior.whitener();
            let residuals = |x: &[PointOf<f64, X>]| {
                vec![whiten(&x[0], &prior.mean), misfit::<X>(&x[0], reading)]
            };
            least_squares::<X>(std::slice::from_ref(truth), residuals).remove(0)
        };
        let (prior, world) = (cases.normal(4.0, 0.3), cases.twist(5.0, 2.0));
        let truth = cases.draw(&prior);
        let reading = cases.reading(&truth);
        let right = mode(&prior, &truth, &reading);
        updated::<X, F>(&iterated(Ekf), &prior, &reading).assert_is(&right, EXACT);
        // No reading is far enough off for this loss or this gate.
        let stack = Robust::huber(Sequential::new(iterated(Ekf)), 1e3).unwrap();
        updated::<X, F>(&stack, &prior, &reading).assert_is(&right, EXACT);

        let (there, read_there) = (prior.moved(&world), moved_reading(&reading, &world));
        let plain = updated::<X, F>(&Ekf, &prior, &reading);
        updated::<X, F>(&Ekf, &there, &read_there).assert_is(&plain.moved(&world), EXACT);
        updated::<X, F>(&iterated(Ekf), &there, &read_there).assert_is(&right.moved(&world), EXACT);

        // One linearisation is as good only where the correction is small.
        let prior = cases.normal(0.05, 0.005);
        let truth = cases.draw(&prior);
        let reading = cases.reading(&truth);
        let right = mode(&prior, &truth, &reading);
        updated::<X, F>(&Gated::new(Ekf, 0.999_999).unwrap(), &prior, &reading)
            .assert_is(&right, 0.1);
        updated::<X, F>(&Ukf::default(), &prior, &reading).assert_is(&right, 0.1);
        updated::<X, F>(&iterated(Ukf::default()), &prior, &reading).assert_is(&right, 0.1);
    });
}

/// Joseph's form, with the slope by differences and no gain for the first rotation.
fn a_considered_state_has_no_gain<X: Scene, F: Form>() {
    Cases::<X>::each(|cases| {
        let (prior, considered) = (cases.normal(0.05, 0.005), X::TURNS[0]);
        let truth = cases.draw(&prior);
        let (reading, mut belief) = (cases.reading(&truth), prior.belief::<F>());
        let h = differences(X::SIZE, |step| misfit::<X>(&plus::<X>(&prior.mean, step), &reading));
        let cross = &prior.covariance * h.transpose();
        let mut gain = &cross * (&h * &cross + DMatrix::identity(9, 9)).try_inverse().unwrap();
        let got = Ekf.expect(&belief, &survey()).unwrap().gain().unwrap();
        kalmanac_tests::assert_close(got.as_slice(), (&gain / BLUR).as_slice(), EXACT);

        gain.row_mut(considered).fill(0.0);
        let kept = DMatrix::identity(X::SIZE, X::SIZE) - &gain * h;
        let covariance = &kept * &prior.covariance * kept.transpose() + &gain * gain.transpose();
        let mean = plus::<X>(&prior.mean, (-gain * misfit::<X>(&prior.mean, &reading)).as_slice());
        Ekf.update(&mut belief.considering([considered]).unwrap(), &survey(), &reading).unwrap();
        let mut right = Normal::of(&belief);
        right.assert_is(&Normal { mean, covariance }, 0.1);
        assert!(minus::<X>(&right.mean, &prior.mean)[considered].abs() < 1e-14);

        belief.inflate_covariance(0..X::SIZE, 3.0).unwrap();
        right.covariance *= 3.0;
        Normal::of(&belief).assert_is(&right, EXACT);
    });
}

fn smoothers_find_the_path<X: Scene, F: Form>() {
    Cases::<X>::each(|cases| {
        for (metres, radians) in [(2.0, 0.25), (0.05, 0.005)] {
            let (prior, step) = (cases.normal(metres, radians), cases.twist(2.0, 0.5));
            let slip = cases.around(prior.mean.clone(), metres / 4.0, radians / 4.0);
            let (motion, sensor) =
                (Motion::new(Stride::<X>(step, PhantomData), slip.noise()), survey::<X>());
            let mut path = vec![cases.draw(&prior)];
            for k in 0..2 {
                let mean = motion.function().apply(&path[k]);
                path.push(cases.draw(&Normal { mean, ..slip.clone() }));
            }
            let reading = cases.reading(&path[2]);
            let (of_prior, of_slip) = (prior.whitener(), slip.whitener());
            let right = least_squares::<X>(&path, |x| {
                let slipped = |k: usize| of_slip(&x[k + 1], &motion.function().apply(&x[k]));
                vec![
                    of_prior(&x[0], &prior.mean),
                    slipped(0),
                    slipped(1),
                    misfit::<X>(&x[2], &reading),
                ]
            });

            let steps = [None, Some(reading.clone())].map(|reading| (&motion, &sensor, reading));
            if metres > 1.0 {
                let settings = Iterations::new(200, 1e-7).unwrap();
                let (smoothed, _) =
                    smooth_iterated(&Ekf, prior.belief::<F>(), steps, settings).unwrap();
                smoothed
                    .iter()
                    .zip(&right)
                    .for_each(|(got, right)| Normal::of(got).assert_is(right, EXACT));
                continue;
            }
            let track = filter_series(&Ekf, prior.belief::<F>(), steps).unwrap().into_trajectory();
            for (got, right) in track.smooth().unwrap().iter().zip(&right) {
                Normal::of(got).assert_is(right, 0.1);
            }
            let starts = Vec::from_iter(
                (0..PAIRS / 4).map(|_| track.draw(|| cases.0.normal()).unwrap().swap_remove(0)),
            );
            right[0].assert_describes(&starts, 2.0 * SAMPLING);
        }
    });
}

/// A body that stands still is, at every step, where the last update put it.
fn a_smoother_keeps_a_large_correction<X: Scene, F: Form>() {
    Cases::<X>::each(|cases| {
        let prior = cases.normal(4.0, 0.3);
        let truth = cases.draw(&prior);
        let reading = cases.reading(&truth);
        let still =
            Motion::new(Stride::<X>(Vector6::zeros(), PhantomData), Noise::zero(X::dim(&truth)));
        for is_iterated in [false, true] {
            let mut track = Trajectory::new(prior.belief::<F>());
            (0..2).for_each(|_| track.predict(&Ekf, &still).unwrap());
            match is_iterated {
                true => iterated(Ekf).update(&mut track, &survey(), &reading).unwrap(),
                false => Ekf.update(&mut track, &survey(), &reading).unwrap(),
            };
            Normal::of(&track.smooth().unwrap()[0]).assert_is(&Normal::of(track.belief()), EXACT);
        }
    });
}

fn mixtures_describe_the_draws<X: Scene, F: Form>() {
    Cases::<X>::each(|cases| {
        let merged = |modes: [&Normal<X>; 2]| {
            let modes = modes.map(Normal::belief::<F>);
            Normal::of(
                &Imm::with_priors(modes, &Matrix2::identity(), [0.5; 2]).unwrap().belief().unwrap(),
            )
        };
        // Each is long and thin, so that turning it matters.
        let mut a = cases.normal(0.1, 0.005);
        a.covariance[(0, 0)] *= if X::TURNS.contains(&0) { 400.0 } else { 1e4 };
        let far = cases.around(a.mean.clone(), 1.0, 0.4);
        let (b, world) = (Normal { mean: cases.draw(&far), ..a.clone() }, cases.twist(5.0, 2.0));
        let both = merged([&a, &b]);
        both.assert_describes(
            &[&a, &b].map(|mode| mode.draws(PAIRS / 2, &mut cases.0)).concat(),
            SAMPLING,
        );
        merged([&b, &a]).assert_is(&both, EXACT);
        merged([&a.moved(&world), &b.moved(&world)]).assert_is(&both.moved(&world), EXACT);
    });
}

fn fusion_reaches_the_mode<X: Scene, F: Form>() {
    Cases::<X>::each(|cases| {
        // One knows which way it faces, and the other where it is.
        let compass = cases.normal(5.0, 0.01);
        let truth = cases.draw(&compass);
        let fix = cases.around(truth.clone(), 0.05, 0.2);
        let (fix, world) = (Normal { mean: cases.draw(&fix), ..fix }, cases.twist(5.0, 2.0));
        let mode = |weights: [f64; 2]| {
            let (a, b) = (compass.whitener(), fix.whitener());
            let residuals = |x: &[PointOf<f64, X>]| {
                vec![
                    a(&x[0], &compass.mean) * weights[0].sqrt(),
                    b(&x[0], &fix.mean) * weights[1].sqrt(),
                ]
            };
            least_squares::<X>(std::slice::from_ref(&truth), residuals).remove(0)
        };
        let intersection = |a: &Normal<X>, b: &Normal<X>| {
            let (both, weight) = a.belief::<F>().intersection(&b.belief()).unwrap();
            (Normal::of(&both), weight)
        };
        let (both, weight) = intersection(&compass, &fix);
        both.assert_is(&mode([weight, 1.0 - weight]), EXACT);
        intersection(&fix, &compass).0.assert_is(&both, EXACT);
        intersection(&compass.moved(&world), &fix.moved(&world))
            .0
            .assert_is(&both.moved(&world), EXACT);

        for [a, b] in [[&compass, &fix], [&fix, &compass]] {
            let mut both = a.belief::<Information>();
            both.fuse(&b.belief()).unwrap();
            Normal::of(&both).assert_is(&mode([1.0; 2]), EXACT);
        }
    });
}

fn a_belief_prints_and_saves_what_it_means<X: Scene, F: Form>() {
    Cases::<X>::each(|cases| {
        let prior = cases.normal(2.0, 0.1);
        let mut belief = prior.belief::<F>();
        let chart = |step: &[f64]| {
            let mut numbers = DVector::zeros(X::SIZE);
            X::to_chart(&plus::<X>(&prior.mean, step), numbers.as_mut_slice());
            numbers
        };
        let (slope, text) = (differences(X::SIZE, chart), format!("{belief:.9}"));
        let right = (&slope * &prior.covariance * slope.transpose()).diagonal().map(f64::sqrt);
        let deviation = |item: &str| item.rsplit(' ').next().unwrap().parse::<f64>().unwrap();
        let printed = Vec::from_iter(text.trim_end_matches(']').split(',').map(deviation));
        kalmanac_tests::assert_close(&printed, right.as_slice(), 1e-7);

        let reading = cases.reading(&prior.mean);
        Ekf.update(&mut belief, &survey(), &reading).unwrap();
        let saved = serde_json::to_string(&belief).unwrap();
        assert_eq!(serde_json::from_str::<Belief<f64, X, F>>(&saved).unwrap(), belief);
    });
}

macro_rules! sweep {
    ($($name:ident: $space:ty, $form:ty;)*) => {$(
        mod $name {
            use super::*;

            sweep!(
                $space, $form:
                predictions_describe_the_draws
                updates_reach_the_mode
                a_considered_state_has_no_gain
                smoothers_find_the_path
                a_smoother_keeps_a_large_correction
                mixtures_describe_the_draws
                fusion_reaches_the_mode
                a_belief_prints_and_saves_what_it_means
            );
        }
    )*};
    ($space:ty, $form:ty: $($check:ident)*) => {$(
        #[test]
        fn $check() {
            super::$check::<$space, $form>();
        }
    )*};
}

sweep! {
    marked_heading: U3, Covariance;
    so3: So3, Covariance;
    so3_in_the_world: World<So3>, Covariance;
    se2: Se2, Covariance;
    se2_in_the_world: World<Se2>, SquareRoot;
    se3_in_the_world: World<Se3>, Covariance;
    se23: Se23, Covariance;
    planar_map: PlanarMap, Covariance;
    growing_manifold: Growing<Towed, Se2>, SquareRoot;
    world_aligned_lists: Charted, Covariance;
}
