//! Fits reach the maximum from far away, and claim it only there.

use kalmanac::Stop;
use kalmanac::fit::{
    Diffuse, Em, EmFit, Family, Fit, Learn, Likelihood, MaximumLikelihood, Parameter, gradient,
};
use kalmanac::models::Structural;
use kalmanac::prelude::*;
use kalmanac_tests::*;

use crate::learning::fitting::{Sample, family};

/// Roughly standard normal numbers that are easy to make again in another language.
fn noise(mut seed: u64) -> impl FnMut() -> f64 {
    move || {
        let uniform = |_| {
            seed = seed.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
            (seed >> 11) as f64 / (1u64 << 53) as f64
        };
        (0..12).map(uniform).sum::<f64>() - 6.0
    }
}

fn series(length: usize, next: impl FnMut() -> f64) -> Vec<f64> {
    std::iter::repeat_with(next).take(length).collect()
}

#[track_caller]
fn converged<A: Family>(
    family: &A,
    series: &A::Series,
    parameters: impl IntoIterator<Item = Parameter>,
) -> Fit {
    let fit = MaximumLikelihood::new(parameters).fit(family, [series]).unwrap();
    assert_eq!(fit.convergence().stop, Stop::Converged, "{fit}");
    fit
}

#[track_caller]
fn assert_each_close(got: &[f64], expected: &[f64], tolerance: f64) {
    got.iter()
        .zip(expected)
        .for_each(|(&got, &expected)| assert_close(&[got], &[expected], tolerance));
}

/// The three ways to declare a variance.
const VARIANCES: [fn(f64) -> Parameter; 3] = [
    |start| Parameter::positive("variance", start),
    |start| Parameter::free("variance", start),
    |start| Parameter::bounded("variance", start, 0.0, 1e20),
];

family!(Trend: Vec<f64>, |p, series| {
    let (motion, sensor) = Structural::trend(p[1], p[2])?.models::<U2>(p[0])?;
    Likelihood::diffuse(Diffuse::unknown(U2)?, series.iter().map(|y| (&motion, &sensor, y)))
});

/// By statsmodels, with an exact diffuse start.
#[test]
fn variances_are_found_from_many_orders_of_magnitude_away() {
    let (mut normal, mut level) = (noise(4), 0.0);
    let y = series(100, || {
        level += 0.5 + 0.5 * normal();
        1e3 * (level + normal())
    });
    let starts = [[1.0; 3], [1e15, 1e-9, 1e3], [1e-300, 1e6, 1e-200], [1e-6, 1e-6, 1e18]];
    for (start, variance) in starts.into_iter().zip([0, 1, 0, 2].map(|kind| VARIANCES[kind])) {
        let fit = converged(&Trend, &y, start.map(variance));
        assert_close(&[fit.log_likelihood()], &[-851.1351], 1e-7);
        assert_each_close(fit.values(), &[978142.0, 399061.0, 223.3], 1e-3);
    }
}

/// By statsmodels, whose likelihood falls as the slope's variance leaves zero.
#[test]
fn a_variance_whose_maximum_is_at_zero_converges_there() {
    let rows = include_str!("../../../../examples/data/nile.csv").lines().skip(1);
    let nile: Vec<f64> = rows.map(|row| row.split(',').nth(1).unwrap().parse().unwrap()).collect();
    let starts = [[1e4, 1e3, 1e2], [1e4, 1e4, 0.0], [1e5, 1e5, 1e3]];
    for (start, variance) in starts.into_iter().zip(VARIANCES) {
        let fit = converged(&Trend, &nile, start.map(variance));
        assert_close(&[fit.log_likelihood()], &[-631.7106891225], 1e-11);
        assert_each_close(&fit.values()[..2], &[14678.0145, 1752.7704], 1e-4);
        assert!(matches!(fit.standard_errors(), [Some(_), Some(_), None]), "{fit}");
    }
}

/// By the closed-form profile likelihood.
#[test]
fn a_mean_is_found_from_zero_in_any_unit() {
    family!(AboutMean: Vec<f64>, |p, series| {
        let motion = Motion::linear(matrix![p[0]], Noise::from_variances([p[2]])?)?;
        let read = LinearMap::new(matrix![T::one()])?.with_offset(vector![p[1]])?;
        let prior = Gaussian::new(vector![T::zero()], matrix![p[2] / (T::one() - p[0] * p[0])])?;
        let sensor = Sensor::new(read, Noise::zero(U1));
        Likelihood::new(&Kf, prior, series.iter().map(|y| (&motion, &sensor, y)))
    });
    for (unit, variance) in [(1.0, 4e8), (1e6, 1.0), (1e-12, 1.0)] {
        let (mut normal, mut z) = (noise(3), 0.0);
        let y = series(120, || {
            z = 0.7 * z + normal();
            unit * (5e4 + 2e3 * z)
        });
        let start = [
            Parameter::bounded("phi", 0.0, -1.0, 1.0),
            Parameter::free("mean", 0.0),
            Parameter::positive("variance", variance),
        ];
        assert_each_close(
            converged(&AboutMean, &y, start).values(),
            &[0.712588, 50172.648 * unit],
            2e-6,
        );
    }
}

#[test]
fn saddles_and_plateaus_of_other_coordinates_are_left() {
    let y = vec![1.0, 3.0, 2.0, 6.0];
    // The mean is a product, so at zero neither factor alone changes anything.
    family!(Product: Vec<f64>, |p, series| Sample.likelihood(&[p[0] * p[1], p[2]], series));
    let fit = converged(&Product, &y, [0.0, 0.0, 12.5].map(|start| Parameter::free("x", start)));
    assert_close(&[fit.values()[0] * fit.values()[1], fit.values()[2]], &[3.0, 3.5], 1e-5);

    family!(Logarithm: Vec<f64>, |p, series| {
        Sample.likelihood(&[T::of(3.0), T::one(), p[0].exp()], series)
    });
    for start in [-300.0, 300.0] {
        let fit = converged(&Logarithm, &y, [Parameter::free("log variance", start)]);
        assert_close(fit.values(), &[2.5f64.ln()], 1e-4);
    }
}

#[test]
fn readings_with_many_more_digits_than_their_noise_are_fitted() {
    let mut normal = noise(1);
    let y = series(50, || 1.7e9 + 0.01 * normal());
    let mean = y.iter().map(|y| y - 1.7e9).sum::<f64>() / 50.0;
    let variance = y.iter().map(|y| (y - 1.7e9 - mean).powi(2)).sum::<f64>() / 50.0;
    for start in [Parameter::free("mean", 0.0), Parameter::positive("mean", 1.0)] {
        let fit = converged(&Sample, &y, [start, Parameter::positive("variance", 1.0)]);
        assert_each_close(&[fit.values()[0] - 1.7e9, fit.values()[1]], &[mean, variance], 1e-2);
    }
}

/// By ordinary least squares. The two coefficients are correlated to within 10⁻¹¹ of -1.
#[test]
fn a_regressor_far_from_zero_is_fitted() {
    family!(Line: Vec<(f64, f64)>, |p, series| {
        let read = Sensor::linear(matrix![T::one()], Noise::from_variances([p[2]])?)?;
        let mut total = Likelihood::default();
        for &(time, y) in series {
            let mut belief = Gaussian::new(vector![p[0] + p[1] * T::of(time)], Matrix1::zeros())?;
            total.add(&Kf.update(&mut belief, &read, &[T::of(y)])?);
        }
        Ok(total)
    });
    let data = [1.0, 3.0, 2.0, 6.0, 5.0]
        .into_iter()
        .zip(0..)
        .map(|(y, k)| (1.7e9 + 3600.0 * f64::from(k), y));
    let start =
        [Parameter::free("a", 0.0), Parameter::free("b", 0.0), Parameter::positive("r", 1.0)];
    assert_each_close(
        &converged(&Line, &data.collect(), start).values()[1..],
        &[1.1 / 3600.0, 1.02],
        1e-4,
    );
}

#[test]
fn an_error_in_the_gradient_is_reported_with_the_best_point() {
    /// Its derivative is NaN wherever the variance is below this.
    struct Brittle(f64);
    impl Family for Brittle {
        type Series = Vec<f64>;
        fn likelihood<T: Float>(&self, p: &[T], y: &Vec<f64>) -> Result<Likelihood<T>, Error> {
            let nothing = if p[0] < T::of(self.0) { (p[0] * T::zero()).sqrt() } else { T::zero() };
            Sample.likelihood(&[T::of(3.0), p[0] + nothing], y)
        }
    }
    let (y, start) = (vec![1.0, 3.0, 2.0, 6.0], || [Parameter::positive("variance", 1e6)]);
    let stopped = MaximumLikelihood::new(start()).fit(&Brittle(50.0), [&y]);
    assert!(matches!(&stopped, Err(Error::FitStopped { best, .. }) if best[0] < 50.0));
    assert_says(stopped, &["gradient failed", "NaN"]);
    assert_says(gradient(&Brittle(50.0), &[1.0], [&y]), &["NaN"]);
    // A step that overshoots into the failure is only shortened.
    assert_close(converged(&Brittle(3.4), &y, start()).values(), &[3.5], 1e-5);
}

/// Readings of a known zero, through a gate of this probability.
struct Screened(f64);

impl Family for Screened {
    type Series = Vec<f64>;

    fn likelihood<T: Float>(&self, p: &[T], series: &Vec<f64>) -> Result<Likelihood<T>, Error> {
        let still = Motion::linear(matrix![T::one()], Noise::zero(U1))?;
        let sensor = Sensor::linear(matrix![T::one()], Noise::from_variances([p[0]])?)?;
        let prior = Gaussian::new(vector![T::zero()], matrix![T::zero()])?;
        Likelihood::new(
            &Gated::new(Kf, self.0)?,
            prior,
            series.iter().map(|y| (&still, &sensor, y)),
        )
    }
}

/// The variance of a standard normal within `±z`, `1 - 2 z φ(z) / p`, for each probability `p`.
const AT_0_999: f64 = 0.988292508;
const AT_0_95: f64 = 0.758841617;

#[test]
fn a_fit_under_a_gate_leaves_out_what_it_rejects_in_any_unit_and_from_any_start() {
    for unit in [1e-6, 1.0, 1e6] {
        let y =
            [1.0, -1.0].repeat(30).into_iter().chain([1e3, -8.0, 1e12]).map(|y| y * unit).collect();
        for (start, variance) in [1e-12, 2.0, 1e7].into_iter().zip(VARIANCES) {
            let fit = converged(&Screened(0.999), &y, [variance(start * unit * unit)]);
            assert_close(fit.values(), &[unit * unit / AT_0_999], 1e-5);
            let variance = fit.values()[0];
            let deviance =
                60.0 * (unit * unit / variance + (std::f64::consts::TAU * variance).ln());
            assert_close(&[fit.bic()], &[deviance + 60f64.ln()], 1e-9);
            assert!(fit.to_string().contains("rejected 3 more"), "{fit}");
        }
    }
}

#[test]
fn a_gated_estimate_is_that_of_the_readings_it_passes_or_is_refused() {
    let (y, start) = (series(200, noise(2)), || [Parameter::positive("variance", 1e-8)]);
    let variance = converged(&Screened(0.95), &y, start()).values()[0];
    let passed: Vec<_> =
        y.iter().map(|y| y * y).filter(|square| *square < 3.841459 * variance).collect();
    assert!((160..195).contains(&passed.len()));
    assert_close(&[variance], &[passed.iter().sum::<f64>() / passed.len() as f64 / AT_0_95], 1e-5);
    // What passes so narrow a gate says next to nothing of the variance.
    assert_says(MaximumLikelihood::new(start()).fit(&Screened(0.5), [&y]), &["gate rejects"]);
}

fn walk(prior: f64, [q, r]: [f64; 2]) -> Em<Dyn, Dyn> {
    let learn = [Learn::ProcessNoise, Learn::SensorNoise];
    Em::new(belief(&[0.0], &[prior]), motion(&[1.0], &[q]), sensor(&[1.0], &[r]), learn)
}

fn em_converged<N: Size, M: Size>(fit: Result<EmFit<N, M>, Error>) -> (EmFit<N, M>, f64) {
    let fit = fit.unwrap();
    assert_eq!(fit.convergence.stop, Stop::Converged);
    assert!(fit.log_likelihoods.is_sorted());
    let last = fit.log_likelihoods[fit.convergence.iterations];
    (fit, last)
}

/// By scipy, on the scalar likelihood.
#[test]
fn em_leaves_a_plateau_and_a_short_run_does_not_claim_to_have() {
    let (mut normal, mut level) = (noise(5), 3185.0);
    let y = series(80, || {
        level += 2.0 * normal();
        level + 3.0 * normal()
    });
    let readings = || y.iter().map(|&y| [y]);
    for start in [[1.0, 1e-3], [1e-12, 1e9], [1.0, 1e-30]] {
        let (fit, last) = em_converged(walk(1e8, start).fit(readings()));
        let variances = [fit.motion.noise().variances()[0], fit.sensor.noise().variances()[0]];
        assert_each_close(&variances, &[2.586, 8.092], 1e-3);
        assert_close(&[last], &[-227.10593], 1e-7);
    }
    let short = walk(1e8, [1.0, 1e-3]).with_iterations(Iterations::new(10, 1e-6).unwrap());
    let short = short.fit(readings()).unwrap();
    assert_eq!((short.convergence.stop, short.convergence.iterations), (Stop::Limit, 10));
    assert!(short.sensor.noise().variances()[0] < 1.1e-3);
}

/// By scipy, on the dense likelihood: Q is zero for white noise, and R for its double sum.
#[test]
fn em_converges_where_a_variance_ends_at_zero() {
    let white = series(40, noise(7));
    let summed = |y: &[f64]| (1..=40).map(|k| y[..k].iter().sum()).collect::<Vec<f64>>();
    for (y, expected) in [(summed(&summed(&white)), -123.8908057), (white, -54.3342370)] {
        let last = em_converged(walk(1.0, [1.0; 2]).fit(y.iter().map(|&y| [y]))).1;
        assert_close(&[last], &[expected], 5e-8);
    }
}

#[test]
fn em_finds_a_collapse_beyond_a_plateau() {
    let fit = walk(1.0, [1.0, 1e-9]).fit((0..10).map(|_| [5.0])).unwrap();
    assert_eq!(fit.convergence.stop, Stop::Collapsed);
    // The readings can only be fitted by a transition that EM, with so little noise, cannot move.
    let learn = [Learn::Transition, Learn::SensorNoise];
    let em =
        Em::new(belief(&[1.0], &[0.0]), motion(&[0.9], &[1e-40]), sensor(&[1.0], &[1.0]), learn);
    let fit = em.fit((1..=10).map(|k| [0.5f64.powi(k)])).unwrap();
    assert_eq!(fit.convergence.stop, Stop::Collapsed);
    assert!(fit.log_likelihoods.is_sorted());
}

/// An autoregression in companion form, with every part learnt that it has noise for.
#[test]
fn em_and_maximum_likelihood_agree_and_what_has_no_noise_is_kept() {
    fn parts<T: Float>(
        p: &[T],
    ) -> Result<(Gaussian<T, U2>, LinearMotion<T, U2>, LinearSensor<T, U2, U2>), Error> {
        let (zero, one) = (T::zero(), T::one());
        Ok((
            Gaussian::new(vector![p[10], zero], matrix![T::of(0.1), zero; zero, zero])?,
            Motion::linear(matrix![p[0], p[1]; one, zero], Noise::from_variances([p[2], zero])?)?,
            Sensor::linear(
                matrix![p[3], p[4]; p[5], p[6]],
                Noise::from_factor(matrix![p[7], zero; p[8], p[9]])?,
            )?,
        ))
    }
    family!(Companion: Vec<[Option<f64>; 2]>, |p, series| {
        let (prior, motion, sensor) = parts(p)?;
        Likelihood::new(&Kf, prior, series.iter().map(|y| (&motion, &sensor, y)))
    });
    let truth = [1.2, -0.6, 1.0, 1.0, 0.0, 0.5, -1.0, 0.8, 0.3, 0.7, 3.0];
    let ((prior, motion, sensor), mut world) = (parts(&truth).unwrap(), Simulator::new(3));
    let mut state = world.draw(&prior).unwrap();
    let reading = |_| {
        state = world.step(&state, &motion).unwrap();
        world.read(&state, &sensor).unwrap().data.0[0].map(|y| (world.uniform() > 0.1).then_some(y))
    };
    let y: Vec<_> = (0..50).map(reading).collect();

    let learn = [Learn::Transition, Learn::Observation, Learn::SensorNoise, Learn::PriorMean];
    let (fit, last) = em_converged(Em::new(prior, motion, sensor, learn).fit(&y));
    let parameter =
        |i| if i == 2 { Parameter::fixed("q", 1.0) } else { Parameter::free("x", truth[i]) };
    assert_close(
        &[last],
        &[converged(&Companion, &y, (0..11).map(parameter)).log_likelihood()],
        1e-8,
    );
    let f = fit.motion.function().matrix();
    assert_close(&[f[(1, 0)], f[(1, 1)], fit.prior.mean()[1]], &[1.0, 0.0, 0.0], 1e-14);
}
