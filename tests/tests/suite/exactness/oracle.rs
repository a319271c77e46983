//! The oracle against independent values, and the library against the oracle.

use std::f64::consts::{FRAC_PI_2, TAU};

use kalmanac::prelude::*;
use kalmanac_tests::oracle::{Case, Model, Outcome, Problem, Runner, Tally, runners};
use kalmanac_tests::{Random, assert_close};

fn scalars(readings: impl IntoIterator<Item = f64>) -> Vec<DVector<f64>> {
    readings.into_iter().map(|y| dvector![y]).collect()
}

/// Requires that no runner fails on `case`, and that those whose names start so are right.
#[track_caller]
fn assert_solved(case: &Case, start: &str) {
    let runners = Vec::from_iter(runners().into_iter().filter(|runner| runner.applies(case)));
    assert!(runners.iter().any(|runner| runner.name.starts_with(start)));
    let failure = |runner: &Runner| {
        let verdict = runner.judge(case);
        let falls_short = runner.name.starts_with(start) && verdict.outcome != Outcome::Right;
        (verdict.is_failure() || falls_short).then(|| format!("{}: {verdict}", runner.name))
    };
    let failures = Vec::from_iter(runners.iter().filter_map(failure));
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

/// Every state and reading as a linear function of standard normal shocks, conditioned at once with
/// nalgebra alone: the mean and covariance of the stacked states, and the log-likelihood.
fn dense(problem: &Problem, seen: usize) -> (DVector<f64>, DMatrix<f64>, f64) {
    let (n, mut used) = (problem.mean.len(), 0);
    let steps = || problem.models.iter().cycle().zip(&problem.readings);
    let per_step = steps().map(|(model, _)| model.process.ncols() + model.sensor.ncols());
    let width = problem.prior.ncols() + per_step.sum::<usize>();
    let mut fresh = |factor: &DMatrix<f64>| {
        let mut map = DMatrix::zeros(factor.nrows(), width);
        map.columns_mut(used, factor.ncols()).copy_from(factor);
        used += factor.ncols();
        map
    };
    let mut states = vec![(problem.mean.clone(), fresh(&problem.prior))];
    let (mut rows, mut residuals) = (Vec::new(), Vec::new());
    for (k, (model, y)) in steps().enumerate() {
        let mean = &model.transition * &states[k].0 + &model.push;
        let map = &model.transition * &states[k].1 + fresh(&model.process);
        let reads = &model.observation * &map + fresh(&model.sensor);
        let residual = y - &model.observation * &mean - &model.bias;
        for j in (0..y.len()).filter(|&j| k < seen && !y[j].is_nan()) {
            rows.push(reads.row(j).into_owned());
            residuals.push(residual[j]);
        }
        states.push((mean, map));
    }
    let turn = &problem.frame.turn;
    let states = Vec::from_iter(states.iter().map(|(mean, map)| (turn * mean, turn * map)));
    let mean = DVector::from_fn(n * states.len(), |i, _| states[i / n].0[i % n]);
    let map = DMatrix::from_fn(mean.len(), width, |i, j| states[i / n].1[(i % n, j)]);
    let (basis, root) = DMatrix::from_rows(&rows).transpose().qr().unpack();
    let standard = root.tr_solve_upper_triangular(&DVector::from(residuals)).unwrap();
    let unread = &map - &map * &basis * basis.transpose();
    let determinant: f64 = root.diagonal().iter().map(|d| (TAU * d * d).ln()).sum();
    let log_likelihood = -0.5 * (determinant + standard.norm_squared());
    (mean + map * basis * standard, &unread * unread.transpose(), log_likelihood)
}

#[test]
fn oracle_agrees_with_dense_conditioning() {
    let mut compared = 0;
    for case in (1..300).filter(|seed| seed % 25 != 0).take(80).map(Case::of_seed) {
        let (Case { problem, answer, .. }, (n, m)) = (&case, case.problem.sizes());
        let steps = problem.readings.len();
        let is_small = steps * n.max(m) <= 60 && problem.prior.amax() < 100.0;
        let starts_read = problem.readings[0].iter().any(|y| !y.is_nan());
        if !(is_small && starts_read && problem.diffuse == 0 && case.is_well_conditioned()) {
            continue;
        }
        let middle = answer.lagged.0;
        let all = answer.smoothed.iter().enumerate().map(|(k, belief)| (k, steps, belief));
        let early = [(middle, middle + 2, &answer.lagged.1), (2, 2, &answer.filtered[2])];
        let (whole, mut worst) = (dense(problem, steps), 0.0_f64);
        for (k, seen, belief) in all.chain(early) {
            let (mean, covariance, _) = if seen == steps { &whole } else { &dense(problem, seen) };
            worst = worst.max((mean.rows(n * k, n) - &belief.mean).amax() / mean.amax().max(1.0));
            worst =
                worst.max((covariance.view((n * k, n * k), (n, n)) - &belief.covariance).amax());
        }
        for (k, cross) in answer.lag_one.iter().enumerate() {
            worst = worst.max((whole.1.view((n * k, n * k + n), (n, n)) - cross).amax());
        }
        assert!(worst < 1e-9, "{worst:e} on {}", case.summary());
        assert_close(&[answer.log_likelihood], &[whole.2], 1e-8);
        compared += 1;
    }
    assert!(compared >= 20, "only {compared}");
}

/// `F`, and the row that reads it, for `trend` integrators and some harmonics of `period`.
fn structural(trend: usize, period: f64, harmonics: usize) -> (DMatrix<f64>, DMatrix<f64>) {
    let n = trend + 2 * harmonics;
    let mut transition = DMatrix::from_fn(n, n, |i, j| f64::from(j < trend && i <= j));
    for harmonic in 0..harmonics {
        let (at, angle) = (trend + 2 * harmonic, TAU * (harmonic + 1) as f64 / period);
        let turn = matrix![angle.cos(), angle.sin(); -angle.sin(), angle.cos()];
        transition.view_mut((at, at), (2, 2)).copy_from(&turn);
    }
    let is_read = |j: usize| j == 0 || (j >= trend && (j - trend).is_multiple_of(2));
    (transition, DMatrix::from_fn(1, n, |_, j| f64::from(is_read(j))))
}

fn quarterly() -> Case {
    let (transition, row) = structural(1, 4.0, 2);
    let process = DMatrix::from_diagonal(&dvector![0.1_f64.sqrt(), 0.1, 0.1, 0.1]);
    let (transition, row) = (transition.resize(4, 4, 0.0), row.resize(1, 4, 0.0));
    let readings = [13.0, f64::NAN, 8.0, f64::NAN, 12.0, 11.0, 7.0, 9.0, 14.0, 10.0, 8.0, 9.0];
    let model = Model::new([transition, process, row, dmatrix![1.0]]);
    Case::new(Problem { diffuse: 4, ..Problem::new(model, scalars(readings)) })
}

fn walk_read_exactly() -> Case {
    let model = Model::new([dmatrix![1.0], dmatrix![1.0], dmatrix![1.0], dmatrix![0.0]]);
    Case::new(Problem::new(model, scalars([1.0, 3.0])))
}

/// A constant and an error that fades over a step of `dt`, whose sum is read once.
fn fading(dt: f64) -> Case {
    let fade = (-dt).exp();
    let (transition, process) =
        (dmatrix![1.0, 0.0; 0.0, fade], dmatrix![0.0; (1.0 - fade * fade).sqrt()]);
    let model = Model::new([transition, process, dmatrix![1.0, 1.0], dmatrix![1.0]]);
    Case::new(Problem::new(model, scalars([3.0])))
}

/// A walk from a known point along the first axis, posed a quarter turn round.
fn northward() -> Case {
    let identity = || DMatrix::identity(2, 2);
    let model = Model::new([identity(), dmatrix![1.0; 0.0], identity(), identity()]);
    let mut problem = Problem::new(model, [dvector![0.0, 0.0], dvector![5.0, 0.0]]);
    let (sin, cos) = FRAC_PI_2.sin_cos();
    (problem.prior, problem.frame.turn) = (dmatrix![0.0; 0.0], dmatrix![cos, -sin; sin, cos]);
    Case::new(problem)
}

/// The first two are from a filter of 300 digits in mpmath, and the others are closed forms.
#[test]
fn oracle_gives_known_values() {
    let answer = quarterly().answer;
    assert_close(&[answer.log_likelihood], &[-15.197_539_197_3], 1e-11);
    assert_close(&[answer.smoothed[12].mean[0]], &[10.108_730_79], 1e-9);
    assert_close(&[walk_read_exactly().gradient()[1]], &[1.875], 1e-14);
    assert_close(&[fading(25.0).answer.smoothed[0].mean[1]], &[(-25.0_f64).exp()], 1e-9);
    let north = &northward().answer.smoothed[1];
    assert_close(&[north.mean[1], north.covariance[(1, 1)]], &[1.0, 0.4], 1e-14);
}

#[test]
fn quarterly_season_with_early_gaps_starts_diffuse() {
    assert_solved(&quarterly(), "diffuse");
}

#[test]
fn yearly_cycle_in_daily_data_starts_diffuse() {
    let ((transition, row), mut random) = (structural(2, 365.25, 2), Random::new(1));
    let process = DMatrix::from_diagonal(&dvector![0.03, 1e-4, 3e-3, 3e-3, 3e-3, 3e-3]);
    let day = |k: i32| 20.0 + 5.0 * (TAU * f64::from(k) / 365.25).sin() + random.normal();
    let model = Model::new([transition, process, row, dmatrix![1.0]]);
    let problem = Problem { diffuse: 6, ..Problem::new(model, scalars((1..=200).map(day))) };
    let (case, mut runners) = (Case::new(problem), runners());
    let smoother = runners.iter().find(|runner| runner.name == "series/Kf/Information").unwrap();
    // Its mean passes through 10⁹ in the first week, and so has the limit that the manual states.
    let verdict = smoother.judge(&case);
    assert!(matches!(verdict.outcome, Outcome::Right | Outcome::Wrong) && verdict.error < 1e-5);
    runners.retain(|runner| {
        runner.name.starts_with("diffuse") || runner.name == "loop/Kf/Information"
    });
    for runner in runners.iter().filter(|runner| runner.applies(&case)) {
        let verdict = runner.judge(&case);
        assert_eq!(verdict.outcome, Outcome::Right, "{}: {verdict}", runner.name);
    }
}

#[test]
fn gradient_holds_at_a_variance_of_zero() {
    assert_solved(&walk_read_exactly(), "gradient/Kf/Covariance");
}

#[test]
fn long_steps_are_smoothed() {
    for dt in [25.0, 36.0, 40.0, 60.0] {
        assert_solved(&fading(dt), "series/Kf");
    }
}

#[test]
fn walk_is_smoothed_facing_north() {
    assert_solved(&northward(), "series/Kf/Covariance");
}

#[test]
fn arima_read_exactly_is_smoothed() {
    let transition = dmatrix![1.0, 1.0, 0.0; 0.0, 0.6, 1.0; 0.0, 0.0, 0.0];
    let model =
        Model::new([transition, dmatrix![0.0; 1.0; 0.7], dmatrix![1.0, 1.0, 0.0], dmatrix![0.0]]);
    let problem = Problem::new(model, scalars([1.3, 2.1, 1.7, 3.2, 4.4, 3.9]));
    assert_solved(&Case::new(problem), "series/Kf/Covariance");
}

#[test]
fn long_arma_read_exactly_is_smoothed() {
    let transition = dmatrix![0.5, 1.0; 0.0, 0.0];
    let model = Model::new([transition, dmatrix![1.0; 0.4], dmatrix![1.0, 0.0], dmatrix![0.0]]);
    let readings = scalars((1..=60).map(|k| f64::from(k * 7919 % 13) / 4.0 - 1.5));
    assert_solved(&Case::new(Problem::new(model, readings)), "series/Kf/Covariance");
}

#[test]
fn square_root_of_eighty_states_keeps_a_vague_prior_in_f32() {
    let (n, m) = (80, 40);
    let transition = DMatrix::from_fn(n, n, |i, j| f64::from(i == j || (i % 2 == 0 && j == i + 1)));
    let observation = DMatrix::from_fn(m, n, |i, j| f64::from(j == 2 * i));
    let sensor = DMatrix::identity(m, m) * 0.1;
    let model = Model::new([transition, DMatrix::zeros(n, 1), observation, sensor]);
    let problem = Problem::new(model, [0.0, 1.0, 3.0].map(|y| DVector::repeat(m, y)));
    let case = Case::new(Problem { prior: DMatrix::identity(n, n) * 1e3, ..problem });
    assert_close(&[case.answer.filtered[3].mean[0]], &[17.0 / 6.0], 1e-7);
    let runner = runners().into_iter().find(|runner| runner.name == "series/Kf/SquareRoot/f32");
    let verdict = runner.filter(|runner| runner.applies(&case)).unwrap().judge(&case);
    assert_eq!(verdict.outcome, Outcome::Right, "{verdict}");
}

#[test]
fn exact_readings_that_disagree_are_refused() {
    let (still, twice) = (DMatrix::identity(2, 2), dmatrix![0.3, 0.7; 0.3, 0.7]);
    let model = Model::new([still, DMatrix::zeros(2, 1), twice, DMatrix::zeros(2, 1)]);
    let case = Case::new(Problem::new(model, [dvector![1.0, 1.1]]));
    for runner in runners().iter().filter(|runner| runner.applies(&case)) {
        assert_eq!(runner.judge(&case).outcome, Outcome::Refused, "{}", runner.name);
    }
}

#[test]
fn seeded_problems_are_right_or_refused() {
    Tally::run(0..320, &runners(), 12).assert_no_failure();
}

/// One problem of each kind that only a long run finds, with a runner that it is hard for.
#[test]
fn rare_kinds_of_problem_are_solved() {
    let right = [
        (81408, "loop/Kf/Covariance", "a noise of cos(π/2) beside a variance that cancels"),
        (42360, "loop/Kf/Joseph", "the same, read exactly"),
        (48354, "em/Kf/Covariance", "such a noise, learnt"),
        (6349, "series/Kf/Covariance/f32", "a variance that underflows, but not its covariances"),
        (31811, "loop/Kf/Covariance", "a strained pivot before a variance collapses"),
        (95441, "series/Kf/Joseph", "a strained pivot under a reading that is far off"),
        (82524, "series/Sequential(Kf)/Covariance", "components that hide each other's rounding"),
        (5458, "imm/Kf/SquareRoot", "a likelihood so small that it would round the prior"),
        (63518, "series/Iterated(Student(Ukf))/Covariance", "narrow points far from zero"),
        (7065, "diffuse/loop", "a filter that is unstable if the start is known"),
        (98163, "diffuse/loop", "the same, more slowly"),
        (91553, "diffuse/loop", "a start that a covariance cannot yet hold"),
        (580, "diffuse/loop", "the same, with readings that are far off"),
        (26462, "diffuse/series", "a start that is 10¹¹ deviations from its guess"),
        (83701, "diffuse/series", "states that later readings fix exactly"),
        (21218, "loop/Kf/Information", "cos(π/2) times an unknown state"),
        (72591, "series/Kf/Information", "an unknown direction that two steps forget"),
        (52223, "series/Kf/Information", "a direction that is all but certain"),
        (3000, "series/Sequential(Kf)/Information", "two precise readings of an unknown state"),
        (70831, "diffuse/series", "the same, beside a vast gain"),
        (76107, "series/Iterated(Student(Ukf))/Covariance", "an exact reading far from zero"),
        (42633, "gradient/Kf/Covariance", "a step in a variance that a vague prior rounds away"),
        (5009, "gradient/Ukf/Covariance", "a root that stays singular"),
        (20063, "gradient/Kf/Covariance", "nearby gradients that are rounding error, and vast"),
        (37123, "gradient/diffuse", "the same, and steady"),
        (19111, "gradient/Ukf/Covariance", "a gradient that settles twice"),
        (58409, "gradient/Kf/Covariance", "a vast likelihood at a variance of zero"),
        (19111, "gradient/Kf/Covariance", "a likelihood that levels off"),
        (74963, "gradient/diffuse", "a parameter that nothing depends on"),
        (65142, "gradient/Kf/Covariance", "a likelihood that a dropped variance bends"),
        (67971, "gradient/Ukf/Covariance", "differences that settle on their rounding"),
        (
            3157,
            "loop/Ukf/Joseph",
            "a variance that is rounding error, in a model that seems to bend",
        ),
        (7742, "series/Sequential(Ukf)/Joseph", "a bend far below the rounding of its output"),
        (62329, "gradient/Kf/Joseph", "nearby gradients that do not settle"),
        (68815, "series/julier/SquareRoot", "a negative weight on an output that cancels"),
        (96682, "series/julier/SquareRoot", "a negative weight on variances that underflow"),
        (49383, "series/julier/Covariance", "the same, on a covariance"),
        (77139, "series/julier/Covariance", "the same, in seven dimensions"),
        (19675, "series/Kf/SquareRoot/f32", "Kahan's matrix, given as a covariance"),
        (28475, "series/Kf/SquareRoot/f32", "the same, with gaps"),
        (30875, "series/Kf/SquareRoot/f32", "the same, with exact readings"),
        (90424, "series/Kf/SquareRoot", "readings that throw the mean far out, and back"),
        (75675, "series/Kf/Covariance/f32", "Kahan's matrix on a covariance"),
        (7407, "constrained/Kf/Covariance", "a constraint with a coefficient of cos(π/2)"),
        (3463, "constrained/Kf/SquareRoot", "states that constraints fix in turn"),
        (16311, "parts/Ukf/Covariance", "a direction that only its covariances show"),
        (19438, "parts/Ukf/Covariance", "the same, after a contraction"),
        (5458, "parts/Kf/Covariance", "such readings, beside states that they do not read"),
        (5458, "grown/Kf/SquareRoot", "the same, while smoothing"),
        (948, "constrained/Kf/Covariance", "a constraint with cos(π/2) in it, given twice"),
        (4320, "constrained/Kf/SquareRoot", "constraints that fix some states, given twice"),
        (3706, "rebuilt/Kf/Joseph", "a fading variance that a rebuilt belief has dropped"),
        (6510, "rebuilt_on_tape/Kf/Covariance", "a variance that cancels in a covariance alone"),
        (74808, "imm/Kf/Covariance", "faint correlations beside a variance that may be dropped"),
        (65006, "grown/Ukf/Covariance", "a state below its own rounding, which moves no output"),
        (2416, "constrained/Kf/SquareRoot", "both at once"),
        (81375, "gradient/Sequential(Kf)/Covariance", "a slope that settles twice near an edge"),
        (11349, "gradient/Ukf/Covariance", "the same, on values less than 1% apart"),
        (2148, "gradient/Ukf/Covariance", "slopes that settle once by chance"),
        (8687, "gradient/Kf/Covariance", "the same, on a dense model"),
        (1303, "gradient/diffuse", "slopes that settle, and then move by their rounding"),
        (9043, "gradient/diffuse", "a sound slope beside parameters that make the likelihood jump"),
        (5175, "series/Kf/SquareRoot/f32", "squares that underflow, and then add up"),
        (7354, "series/Kf/Ud/f32", "a pivot that is all but zero, above a large entry"),
    ];
    let right_or_refused = [
        (82451, "loop/Kf/Covariance", "exact combinations of readings that disagree"),
        (61427, "series/Sequential(Ukf)/Covariance", "an exact reading taken twice"),
        (55139, "series/Ukf/SquareRoot", "an exact reading of a certain state far from zero"),
        (77997, "tracker/Kf/Covariance", "a far reading of what a covariance has all but lost"),
        (7610, "diffuse/series", "a vague prior on states that are never read"),
        (17299, "diffuse/series", "a trend that is never read, on turned axes"),
        (23911, "diffuse/series", "readings that all but repeat, and leave states unread"),
        (60020, "diffuse/series", "those, far off"),
        (91135, "diffuse/series", "those, after a gain that magnifies the unknown states"),
        (34845, "diffuse/loop", "an unknown direction that fades until it underflows"),
        (87832, "loop/Kf/Information", "a singular noise, given by its factor"),
        (13406, "loop/Kf/Information", "states that are certain beside others that are unknown"),
        (63408, "series/Kf/Information", "the same, all but certain"),
        (8854, "loop/Kf/Information", "noise that cancels what was all but certain"),
        (74093, "series/Sequential(Kf)/Information", "a mean that comes back from afar"),
        (95336, "gradient/Kf/Information", "a parameter that cannot move"),
    ];
    let (runners, mut failures) = (runners(), Vec::new());
    for (cases, may_refuse) in [(&right[..], false), (&right_or_refused[..], true)] {
        for &(seed, name, kind) in cases {
            let runner = runners.iter().find(|runner| runner.name == name).unwrap();
            let verdict = runner.judge(&Case::of_seed(seed));
            let is_refused = may_refuse && verdict.outcome == Outcome::Refused;
            if verdict.outcome != Outcome::Right && !is_refused {
                failures.push(format!("{seed}, {kind}: {name}: {verdict}"));
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
