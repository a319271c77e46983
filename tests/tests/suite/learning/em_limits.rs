//! EM with entries held, watched, cancelled, and on a model too large to finish.

use std::ops::ControlFlow;

use kalmanac::fit::{Em, Family, Learn, Likelihood, MaximumLikelihood, Parameter};
use kalmanac::prelude::*;
use kalmanac_tests::{Random, assert_close, assert_says};

type Models<T> = (LinearMotion<T, U2>, LinearSensor<T, U3, U2>);

/// Entries that are not parameters are those that EM is to hold.
fn models<T: Float>(p: &[T]) -> Result<Models<T>, Error> {
    let [zero, half, one] = [0.0, 0.5, 1.0].map(T::of);
    let map = LinearMap::new(matrix![one, zero; p[3], one; p[4], p[5]])?;
    let noise = Noise::from_variances([half, p[8], p[9]])?;
    Ok((
        Motion::linear(
            matrix![p[0], zero; p[1], p[2]],
            Noise::new(matrix![one, half; half, one])?,
        )?,
        Sensor::new(map.with_offset(vector![p[6], one, p[7]])?, noise),
    ))
}

fn prior<T: Float>() -> Gaussian<T, U2> {
    Gaussian::new(Vector2::zeros(), Matrix2::identity()).unwrap()
}

struct Restricted;

impl Family for Restricted {
    type Series = Vec<Vector3<f64>>;

    fn likelihood<T: Float>(&self, p: &[T], series: &Self::Series) -> Result<Likelihood<T>, Error> {
        let (motion, sensor) = models(p)?;
        Likelihood::new(&Kf, prior(), series.iter().map(|y| (&motion, &sensor, y)))
    }
}

const START: [f64; 10] = [0.5, 0.1, 0.3, 0.2, 0.6, -0.5, 0.1, 0.1, 1.0, 1.0];

fn restricted() -> (Em<U2, U3>, Vec<Vector3<f64>>) {
    let (motion, sensor) = models(&[0.8, 0.2, 0.5, 0.4, 1.0, -1.0, 0.5, -0.5, 0.6, 0.9]).unwrap();
    let (mut world, mut state) = (Simulator::new(1), Vector2::zeros());
    let series = Vec::from_iter((0..80).map(|_| {
        state = world.step(&state, &motion).unwrap();
        world.read(&state, &sensor).unwrap()
    }));
    let (motion, sensor) = models(&START).unwrap();
    let held: [(Learn, &[(usize, usize)]); 4] = [
        (Learn::Transition, &[(0, 1)]),
        (Learn::Observation, &[(0, 0), (0, 1), (1, 1)]),
        (Learn::ObservationOffset, &[(1, 0)]),
        (Learn::SensorVariances, &[(0, 0)]),
    ];
    let em = Em::new(prior(), motion, sensor, held.map(|it| it.0));
    (held.iter().fold(em, |em, it| em.holding(it.0, it.1.iter().copied()).unwrap()), series)
}

#[test]
fn held_entries_stay_and_the_rest_reach_the_restricted_maximum() {
    let (em, series) = restricted();
    let best = MaximumLikelihood::new(START.map(|it| Parameter::free("p", it)))
        .fit(&Restricted, [&series])
        .unwrap();
    // Plain EM alone, and then with Newton's method.
    for (limit, tolerance) in [(100, 1e-3), (1000, 1e-8)] {
        let fit =
            em.clone().with_iterations(Iterations::new(limit, 1e-7).unwrap()).fit(&series).unwrap();
        let (f, h) = (fit.motion.function().matrix(), fit.sensor.function());
        let held = [f.m12, h.matrix().m11, h.matrix().m12, h.matrix().m22, h.offset().y];
        assert_eq!((held, fit.sensor.noise().variances().x), ([0.0, 1.0, 0.0, 1.0, 1.0], 0.5));
        assert_close(
            &fit.log_likelihoods[fit.convergence.iterations..],
            &[best.log_likelihood()],
            tolerance,
        );
    }
    assert_says(em.clone().holding(Learn::Observation, [(3, 0)]), &["row of a held entry is 3"]);
    assert_says(em.clone().holding(Learn::SensorVariances, [(1, 0)]), &["column of a held entry"]);
    assert_says(em.holding(Learn::ProcessNoise, [(0, 0)]), &["and no others"]);
}

#[test]
fn progress_shows_each_iteration_and_can_cancel() {
    let ((em, series), mut seen) = (restricted(), Vec::new());
    let fit = em.fit_with_progress(&[em.series(&series).unwrap()], |progress| {
        seen.push(progress.log_likelihood);
        if progress.iteration == 3 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    let fit = fit.unwrap();
    assert_eq!((fit.convergence.stop, fit.convergence.iterations), (Stop::Cancelled, 3));
    assert_eq!(seen, fit.log_likelihoods);
}

#[test]
fn a_large_model_ends_once_it_crawls_and_does_not_claim_a_maximum() {
    let mut random = Random::new(2);
    let (loadings, unit) =
        (random.matrix(100, 1), |size| Noise::from_variances(vec![1.0; size]).unwrap());
    let table = &loadings * random.matrix(1, 12) + random.matrix(100, 12);
    let motion = Motion::linear(dmatrix![0.0], unit(1)).unwrap();
    let prior = Gaussian::new(dvector![0.0], dmatrix![1.0]).unwrap();
    let em = Em::new(
        prior,
        motion,
        Sensor::linear(loadings, unit(100)).unwrap(),
        [Learn::ObservationOffset],
    );
    let fit = em.fit(table.column_iter().map(|it| it.into_owned())).unwrap();
    assert_eq!(fit.convergence.stop, Stop::Slowed);
    assert!(matches!(fit.log_likelihoods[..], [.., before, last] if last - before <= 1e-3));
}
