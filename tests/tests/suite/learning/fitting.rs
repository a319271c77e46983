//! Gradients, maximum likelihood, EM and diffuse starts.

use std::ops::ControlFlow;

use kalmanac::fit::{
    Diffuse, Em, Family, Learn, Likelihood, MaximumLikelihood, Parameter, gradient, smooth_diffuse,
};
use kalmanac::prelude::*;
use kalmanac::{Covariance, Stop, WithParameters};
use kalmanac_tests::*;

use crate::models::autodiff::model;

/// A pendulum, with its gravity and its friction for parameters.
struct Pendulum;

impl Parametric for Pendulum {
    type Input = U2;
    type Parameters = U2;
    type Output = U2;

    fn eval<S: Real>(&self, x: &Vector2<S>, p: &Vector2<S>) -> Vector2<S> {
        let rate = x[1] - (p[0] * x[0].sin() + p[1] * x[1]) * 0.1;
        vector![x[0] + rate * 0.1, rate]
    }
}

model!(Camera: U2 => U2, |x| vector![x[0].sin().atan2(-x[0].cos() + 3.0), x[1].hypot(S::one())]);

/// Gravity, friction, the process variance, the two sensor variances, and the starting angle.
const TRUTH: [f64; 6] = [9.81, 0.3, 0.02, 1e-4, 4e-3, 1.0];

fn pendulum<T: Float, F: Form>(
    p: &[T],
) -> Result<(Belief<T, U2, F>, Motion<T, WithParameters<T, Pendulum>>, Sensor<T, Camera>), Error> {
    Ok((
        Belief::around(vector![p[5], T::zero()], &Noise::from_variances([T::of(0.01); 2])?)?,
        Motion::new(
            Pendulum.with_parameters([p[0], p[1]]),
            Noise::from_variances([T::of(1e-5), p[2]])?,
        ),
        Sensor::new(Camera, Noise::from_variances([p[3], p[4]])?).with_angle(0)?,
    ))
}

fn swings(seed: u64, steps: usize) -> Vec<[Option<f64>; 2]> {
    let ((prior, motion, sensor), mut world) =
        (pendulum::<f64, Covariance>(&TRUTH).unwrap(), Simulator::new(seed));
    let mut state = world.draw(&prior).unwrap();
    let reading = |_| {
        state = world.step(&state, &motion).unwrap();
        world.read(&state, &sensor).unwrap().data.0[0]
            .map(|y| (world.uniform() > 0.15).then_some(y))
    };
    (0..steps).map(reading).collect()
}

macro_rules! family {
    ($visibility:vis $name:ident: $series:ty, |$p:ident, $data:ident| $body:expr) => {
        $visibility struct $name;
        impl Family for $name {
            type Series = $series;
            fn likelihood<T: Float>(
                &self,
                $p: &[T],
                $data: &$series,
            ) -> Result<Likelihood<T>, Error> {
                $body
            }
        }
    };
}
pub(crate) use family;

macro_rules! swinging {
    ($name:ident, $filter:expr, $form:ty) => {
        family!($name: Vec<[Option<f64>; 2]>, |p, series| {
            let (prior, motion, sensor) = pendulum::<T, $form>(p)?;
            Likelihood::new(&$filter, prior, series.iter().map(|y| (&motion, &sensor, y)))
        });
    };
}

swinging!(Extended, Ekf, Covariance);
swinging!(Unscented, Ukf::default(), Covariance);
swinging!(UnscentedRoot, Ukf::default(), SquareRoot);

fn assert_gradient<A: Family>(family: &A, at: &[f64], series: &[A::Series]) {
    let (likelihood, exact) = gradient(family, at, series).unwrap();
    let total = |p: &[f64]| {
        series.iter().map(|series| family.likelihood(p, series).unwrap().log()).sum::<f64>()
    };
    assert_close(&[likelihood.log()], &[total(at)], 1e-12);
    for (i, exact) in exact.into_iter().enumerate() {
        let (step, nudged) = (1e-5 * at[i].abs().max(1e-3), |by: f64| {
            total(
                &at.iter()
                    .enumerate()
                    .map(|(j, x)| if i == j { x + by } else { *x })
                    .collect::<Vec<_>>(),
            )
        });
        assert_close(&[exact], &[(nudged(step) - nudged(-step)) / (2.0 * step)], 1e-6);
    }
}

#[test]
fn nonlinear_gradients_match_central_differences() {
    let (at, series) = ([9.0, 0.5, 0.03, 2e-3, 0.01, 0.8], [swings(1, 25), swings(2, 10)]);
    assert_gradient(&Extended, &at, &series);
    assert_gradient(&Unscented, &at, &series);
    assert_gradient(&UnscentedRoot, &at, &series);
}

/// A trend whose slope fades, with correlated noises.
fn trend<T: Float>(p: &[T]) -> Result<(LinearMotion<T, U2>, LinearSensor<T, U2, U2>), Error> {
    let (zero, one) = (T::zero(), T::one());
    Ok((
        Motion::linear(matrix![one, one; zero, p[0]], Noise::new(matrix![p[1], p[2]; p[2], one])?)?,
        Sensor::linear(matrix![one, zero; one, p[3]], Noise::new(matrix![p[4], p[2]; p[2], one])?)?,
    ))
}

#[test]
fn linear_gradients_match_central_differences() {
    family!(Proper: Vec<[Option<f64>; 2]>, |p, series| {
        let (motion, sensor) = trend(p)?;
        let prior = Gaussian::new(Vector2::<T>::zeros(), Matrix2::identity())?;
        Likelihood::new(&Kf, prior, series.iter().map(|y| (&motion, &sensor, y)))
    });
    family!(Unknown: Vec<[Option<f64>; 2]>, |p, series| {
        let (motion, sensor) = trend(p)?;
        Likelihood::diffuse(Diffuse::unknown(U2)?, series.iter().map(|y| (&motion, &sensor, y)))
    });
    // A correlation of zero still has a derivative.
    for correlation in [0.3, 0.0] {
        assert_gradient(&Proper, &[0.8, 0.5, correlation, 2.0, 0.7], &[swings(3, 20)]);
        assert_gradient(&Unknown, &[0.8, 0.5, correlation, 2.0, 0.7], &[swings(3, 20)]);
    }
}

#[test]
fn a_nonlinear_model_is_recovered_within_its_standard_errors() {
    let parameters = [
        Parameter::free("gravity", 7.0),
        Parameter::bounded("friction", 1.0, 0.0, 2.0),
        Parameter::positive("process", 0.1),
        Parameter::positive("angle", 1e-2),
        Parameter::fixed("rate", TRUTH[4]),
        Parameter::fixed("start", TRUTH[5]),
    ];
    let (series, mut climb) = ([1, 2, 3, 4].map(|seed| swings(seed, 60)), Vec::new());
    let record = |progress: kalmanac::fit::Progress| {
        climb.push(progress.log_likelihood);
        ControlFlow::Continue(())
    };
    let fit =
        MaximumLikelihood::new(parameters).with_progress(record).fit(&Extended, &series).unwrap();
    assert_eq!(fit.convergence().stop, Stop::Converged);
    assert!(
        climb.is_sorted()
            && climb.len() == fit.convergence().iterations + 1
            && climb.last() == Some(&fit.log_likelihood())
    );
    for i in 0..4 {
        let error = fit.standard_errors()[i].unwrap();
        assert!(
            (fit.values()[i] - TRUTH[i]).abs() < 2.0 * error && error < 0.3 * TRUTH[i],
            "{fit}"
        );
    }
    assert_eq!((fit.values()[4], fit.standard_errors()[4]), (TRUTH[4], None));
}

// Independent readings with a mean, and a variance that is the sum of the other parameters.
family!(pub Sample: Vec<f64>, |p, series| {
    let variance = p[1..].iter().fold(T::zero(), |sum, &x| sum + x);
    let sensor = Sensor::linear(Matrix1::identity(), Noise::from_variances([variance])?)?;
    let still = Motion::linear(Matrix1::identity(), Noise::zero(U1))?;
    let prior = Gaussian::new(vector![p[0]], Matrix1::zeros())?;
    Likelihood::new(&Kf, prior, series.iter().map(|y| (&still, &sensor, y)))
});

#[test]
fn a_sample_has_its_textbook_estimates_and_failures_are_backed_away_from() {
    // The variance is left free, so the first steps land where it is negative.
    let fit =
        MaximumLikelihood::new([Parameter::free("mean", 0.0), Parameter::free("variance", 500.0)])
            .fit(&Sample, &[vec![1.0, 3.0], vec![2.0, 6.0]])
            .unwrap();
    assert_close(fit.values(), &[3.0, 3.5], 1e-5);
    assert_close(
        &fit.standard_errors().iter().flatten().copied().collect::<Vec<_>>(),
        &[f64::sqrt(3.5 / 4.0), 3.5 / f64::sqrt(2.0)],
        1e-4,
    );
    let deviance = 4.0 * (1.0 + f64::ln(std::f64::consts::TAU * 3.5));
    assert_close(&[fit.aic(), fit.bic()], &[deviance + 4.0, deviance + 2.0 * f64::ln(4.0)], 1e-10);
    assert!(
        fit.to_string()
            .lines()
            .nth(1)
            .is_some_and(|row| row.split_whitespace().eq(["mean", "3.00000", "0.935"])),
        "{fit}"
    );
}

#[test]
fn a_fit_that_cannot_finish_says_so_and_keeps_its_best_point() {
    let (data, start) = ([vec![1.0, 3.0, 2.0, 6.0]], |variance| {
        [Parameter::free("mean", 0.0), Parameter::positive("variance", variance)]
    });
    assert_says(MaximumLikelihood::new(start(f64::NAN)).fit(&Sample, &data), &["start", "NaN"]);
    assert_says(MaximumLikelihood::new(start(-1.0)).fit(&Sample, &data), &["start", "positive"]);
    assert_says(
        MaximumLikelihood::new([Parameter::bounded("x", 2.0, 0.0, 1.0)]).fit(&Sample, &data),
        &["bounds"],
    );
    assert_says(
        MaximumLikelihood::new(start(1.0)).fit(&Sample, &[vec![1.0, 2.0]]),
        &["number of readings"],
    );
    assert_says(MaximumLikelihood::new(start(1.0)).fit(&Sample, &[]), &["number of readings"]);
    assert_says(
        MaximumLikelihood::new(start(1.0)).fit(&Sample, &[vec![1.0, 2.0, f64::NAN]]),
        &["at step 3"],
    );

    let cancel = |progress: kalmanac::fit::Progress| {
        if progress.iteration == 1 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    let cancelled =
        MaximumLikelihood::new(start(1e-3)).with_progress(cancel).fit(&Sample, &data).unwrap();
    let limited = MaximumLikelihood::new(start(1e-3))
        .with_iterations(Iterations::new(1, 1e-5).unwrap())
        .fit(&Sample, &data)
        .unwrap();
    assert_eq!(
        (cancelled.convergence().stop, limited.convergence().stop, cancelled.values()),
        (Stop::Cancelled, Stop::Limit, limited.values())
    );
    assert!(limited.log_likelihood() > Sample.likelihood(&[0.0, 1e-3], &data[0]).unwrap().log());

    let unbounded = MaximumLikelihood::new(start(1.0)).fit(&Sample, &[vec![0.0; 10]]).unwrap();
    assert!(
        unbounded.convergence().stop == Stop::Collapsed && unbounded.log_likelihood().is_finite()
    );
    let twice = MaximumLikelihood::new([
        Parameter::fixed("mean", 3.0),
        Parameter::positive("a", 1.0),
        Parameter::positive("b", 9.0),
    ])
    .fit(&Sample, &data)
    .unwrap();
    assert_close(&[twice.values()[1] + twice.values()[2]], &[3.5], 1e-4);
    assert!(twice.to_string().contains("undetermined"), "{twice}");
    let nothing =
        MaximumLikelihood::new([Parameter::fixed("mean", 3.0), Parameter::fixed("a", 1.0)])
            .fit(&Sample, &data)
            .unwrap();
    assert_eq!((nothing.values(), nothing.convergence().stop), (&[3.0, 1.0][..], Stop::Converged));
}

#[test]
fn a_diffuse_start_is_the_limit_of_a_vague_prior() {
    const VAGUE: f64 = 1e16;
    for (seed, unknown) in
        [vec![0, 1, 2, 3], vec![3, 1], vec![0], vec![]].into_iter().cycle().take(12).enumerate()
    {
        let problem = Problem::new(seed as u64, 4, 1 + seed % 3, 9);
        let extra = DMatrix::from_fn(4, 8, |i, j| {
            if j < 4 {
                problem.prior.factor().unwrap()[(i, j)]
            } else {
                VAGUE.sqrt() * f64::from(j == i + 4 && unknown.contains(&i))
            }
        });
        let vague =
            SqrtGaussian::around(problem.prior.mean().clone(), &Noise::from_factor(extra).unwrap())
                .unwrap();
        let limit = filter_series(&Kf, vague, problem.series()).unwrap();
        let start = Diffuse::partly(problem.prior.clone(), unknown.clone()).unwrap();
        let run = smooth_diffuse(start.clone(), problem.series()).unwrap();

        assert_close(
            &[run.log_likelihood],
            &[limit.log_likelihood() + 0.5 * unknown.len() as f64 * VAGUE.ln()],
            1e-7,
        );
        assert_close(
            &[Likelihood::diffuse(start, problem.series()).unwrap().log()],
            &[run.log_likelihood],
            1e-13,
        );
        for (k, expected) in limit.trajectory().smooth().unwrap().iter().enumerate() {
            assert_same(&run.smoothed[k], expected, 1e-5);
            assert_eq!(run.filtered[k].is_none(), limit.trajectory()[k].covariance().amax() > 1e10);
            run.filtered[k]
                .iter()
                .for_each(|filtered| assert_same(filtered, &limit.trajectory()[k], 1e-5));
        }
    }
}

#[test]
fn a_diffuse_start_takes_no_noise_at_all_and_needs_enough_readings() {
    let line = motion(&CV, &[0.0; 4]);
    let smooth = |noise: f64, readings: &[f64]| {
        smooth_diffuse(
            Diffuse::unknown(Dyn(2))?,
            readings.iter().map(|&y| (&line, sensor(&[1.0, 0.0], &[noise]), [y])),
        )
    };
    assert_belief(
        &smooth(0.01, &[0.0, 1.0, 3.0]).unwrap().smoothed[1],
        &[-1.0 / 6.0, 1.5],
        &[1.0 / 120.0, -0.005, -0.005, 0.005],
        1e-14,
    );
    assert_belief(&smooth(0.0, &[1.0, 3.0]).unwrap().smoothed[0], &[-1.0, 2.0], &[0.0; 4], 1e-15);
    assert_says(smooth(0.01, &[1.0]), &["nothing is known"]);
    assert_says(smooth(0.01, &[]), &["nothing is known"]);
}

fn walk(learn: &[Learn]) -> Em<Dyn, Dyn> {
    Em::new(
        belief(&[0.0], &[1.0]),
        motion(&[1.0], &[1.0]),
        sensor(&[1.0], &[1.0]),
        learn.iter().copied(),
    )
}

#[test]
fn one_iteration_of_em_is_exact_and_a_collapse_is_reported() {
    let em = walk(&[Learn::ProcessNoise, Learn::SensorNoise]);
    let once = em
        .clone()
        .with_initial_reading(&[1.0])
        .unwrap()
        .with_iterations(Iterations::new(1, 0.0).unwrap())
        .fit([[3.0], [2.0], [6.0]])
        .unwrap();
    assert_close(
        &[once.motion.noise().variances()[0], once.sensor.noise().variances()[0]],
        &[570.0 / 289.0, 3219.0 / 2312.0],
        1e-14,
    );
    for level in [5.0, 0.0, 1e-9] {
        let collapsed = em.fit([[level]; 10]).unwrap();
        assert_eq!(collapsed.convergence.stop, Stop::Collapsed);
        assert!(
            collapsed.log_likelihoods.is_sorted() && collapsed.sensor.noise().variances()[0] > 0.0
        );
    }
    assert_says(em.fit([[1.0]; 0]), &["at least 2"]);
    assert_says(em.fit([[1.0], [f64::NAN]]), &["at step 2"]);
    assert_says(
        em.with_controls(&dmatrix![1.0], &[dvector![1.0]]).unwrap().fit([[1.0]; 3]),
        &["control inputs"],
    );
}

/// At a fixed point of EM the likelihood is flat in everything that was learnt.
#[test]
fn em_with_gaps_and_controls_climbs_to_a_maximum() {
    let (mut world, push) = (Simulator::new(2), vector![1.0, -0.5]);
    let (motion, sensor) = trend(&[0.5, 0.8, 0.4, 1.0, 2.0]).unwrap();
    let motion = Motion::linear(motion.function().matrix() * 0.7, motion.noise().clone()).unwrap();
    let (inputs, mut state): (Vec<_>, _) =
        ((0..150).map(|_| vector![2.0 * world.normal()]).collect(), Vector2::zeros());
    let mut reading = |u| {
        state = world.step(&state, &motion.controlled(&push, u).unwrap()).unwrap();
        world.read(&state, &sensor).unwrap().data.0[0]
            .map(|y| (world.uniform() > 0.25).then_some(y))
    };
    let readings: Vec<_> = inputs.iter().map(&mut reading).collect();
    let prior = Gaussian::new(Vector2::zeros(), Matrix2::identity()).unwrap();
    let likelihood = |[f, q, h, r]: [Matrix2<f64>; 4]| {
        let (motion, sensor) = (
            Motion::linear(f, Noise::new(q).unwrap()).unwrap(),
            Sensor::linear(h, Noise::new(r).unwrap()).unwrap(),
        );
        log_likelihood(
            &Kf,
            prior.clone(),
            inputs
                .iter()
                .zip(&readings)
                .map(|(u, y)| (motion.controlled(&push, u).unwrap(), &sensor, y)),
        )
        .unwrap()
    };

    let (any, full, diagonal) =
        (matrix![1.0, -2.0; 0.5, 1.5], matrix![1.0, -2.0; -2.0, 1.5], matrix![1.0, 0.0; 0.0, -1.5]);
    for (learn, part, direction) in [
        (Learn::Transition, 0, any),
        (Learn::ProcessNoise, 1, full),
        (Learn::Observation, 2, any),
        (Learn::SensorNoise, 3, full),
        (Learn::SensorVariances, 3, diagonal),
    ] {
        let start = if learn == Learn::SensorVariances {
            Sensor::new(sensor.function().clone(), Noise::from_variances([1.0, 1.0]).unwrap())
        } else {
            sensor.clone()
        };
        let em = Em::new(prior.clone(), motion.clone(), start, [learn])
            .with_controls(&push, &inputs)
            .unwrap();
        let fit = em.with_iterations(Iterations::new(2000, 1e-9).unwrap()).fit(&readings).unwrap();
        let learnt = [
            *fit.motion.function().matrix(),
            fit.motion.noise().covariance(),
            *fit.sensor.function().matrix(),
            fit.sensor.noise().covariance(),
        ];
        assert_eq!(fit.convergence.stop, Stop::Converged, "{learn:?}");
        assert_close(
            &[likelihood(learnt)],
            &fit.log_likelihoods[fit.convergence.iterations..],
            1e-12,
        );
        let nudged = |by: f64| {
            likelihood(std::array::from_fn(|i| {
                if i == part { learnt[i] + direction * by } else { learnt[i] }
            }))
        };
        let slope = (nudged(1e-5) - nudged(-1e-5)) / 2e-5;
        assert!(fit.log_likelihoods.is_sorted() && slope.abs() < 0.02, "{learn:?}: {slope}");
        assert_eq!(fit.sensor.noise().is_diagonal(), learn == Learn::SensorVariances);
    }
}
