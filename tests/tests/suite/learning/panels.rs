//! EM on several series, and with offsets to learn. Where the states are read exactly, the answer
//! is that of least squares.

use kalmanac::fit::{Em, Learn};
use kalmanac::prelude::*;
use kalmanac_tests::*;

fn dense(problem: &Problem, fit: &kalmanac::fit::EmFit<Dyn, Dyn>) -> f64 {
    let step = |step: &Step| Step {
        motion: fit.motion.clone(),
        sensor: fit.sensor.clone(),
        reading: step.reading.clone(),
    };
    let steps = Vec::from_iter(problem.steps.iter().map(step));
    Problem { prior: fit.prior.clone(), steps }.dense(problem.steps.len()).2
}

#[test]
fn an_autoregression_of_several_series_is_their_regression() {
    let (mut random, mut cases) = (Random::new(1), Vec::new());
    let parts = [Learn::Transition, Learn::TransitionOffset, Learn::ProcessNoise];
    let prior = belief(&[0.0], &[1e4]);
    let em = Em::new(prior, motion(&[0.1], &[5.0]), sensor(&[1.0], &[0.0]), parts);
    let series = [7, 30, 1].map(|length| {
        let (start, inputs) = (100.0 + random.normal(), random.vector(length));
        let mut state = start;
        let readings = inputs.map(|input| {
            let before = state;
            state = 0.7 * state + 30.0 + 2.0 * input + random.normal();
            cases.push([before, 1.0, state - 2.0 * input]);
            state
        });
        let inputs = Vec::from_iter(inputs.iter().map(|&input| dvector![input]));
        let own = em.clone().with_controls(&dmatrix![2.0], &inputs).unwrap();
        own.with_initial_reading(&[start]).unwrap().series(readings.iter().map(|&y| [y])).unwrap()
    });
    let table = DMatrix::from_fn(cases.len(), 3, |i, j| cases[i][j]);
    let line = table.columns(0, 2).svd(true, true).solve(&table.column(2), 0.0).unwrap();
    let variance = (table.columns(0, 2) * &line - table.column(2)).norm_squared() / 38.0;

    // One iteration of EM itself gets there.
    for limit in [1, 1000] {
        let fit = em.clone().with_iterations(Iterations::new(limit, 1e-9).unwrap());
        let motion = fit.fit_many(&series).unwrap().motion;
        let map = motion.function();
        let got = [map.matrix()[0], map.offset()[0], motion.noise().variances()[0]];
        assert_close(&got, &[line[0], line[1], variance], 1e-7);
    }
    assert_says(em.fit_many(&[]), &["at least 2"]);
}

#[test]
fn offsets_reach_a_maximum_through_gaps_and_singular_noise() {
    let problems = [1, 2, 3].map(|seed| Problem::new(seed, 2, 2, 5 + 2 * seed as usize));
    for (process, noise, part) in [
        ([1.0, 0.0, 0.0, 0.0], IDENTITY, Learn::TransitionOffset),
        (IDENTITY, [1.0, 1.0, 1.0, 1.0], Learn::ObservationOffset),
    ] {
        let (moves, reads) = (motion(&[0.5, 0.3, -0.2, 0.6], &process), sensor(&CV, &noise));
        let em = Em::new(belief(&[0.0; 2], &IDENTITY), moves, reads, [part, Learn::PriorMean]);
        let series = problems.each_ref().map(|it| em.series(it.series().map(|it| it.2)).unwrap());
        let fit = em.fit_many(&series).unwrap();
        assert!(fit.convergence.stop == Stop::Converged && fit.log_likelihoods.is_sorted());
        let total = |fit: &_| problems.iter().map(|problem| dense(problem, fit)).sum::<f64>();
        assert_close(&fit.log_likelihoods[fit.log_likelihoods.len() - 1..], &[total(&fit)], 1e-10);
        for step in [[0.01, 0.0], [-0.01, 0.0], [0.0, 0.01], [0.0, -0.01]] {
            let (mut near, mut other, step) = (fit.clone(), fit.clone(), column::<f64>(&step));
            let map = match part {
                Learn::TransitionOffset => near.motion.function_mut(),
                _ => near.sensor.function_mut(),
            };
            *map = map.clone().with_offset(map.offset() + &step).unwrap();
            other.prior.set_mean(fit.prior.mean() + step).unwrap();
            assert!(total(&near).max(total(&other)) < total(&fit));
        }
    }
}
