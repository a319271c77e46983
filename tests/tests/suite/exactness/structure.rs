//! Sparse models, exact readings, long readings and taped runs give the answers of dense algebra.

use kalmanac::fit::{Diffuse, smooth_diffuse};
use kalmanac::models::{Arima, Structural};
use kalmanac::prelude::*;
use kalmanac_tests::*;

type Dense = (DVector<f64>, DMatrix<f64>);

fn predicted((x, p): &Dense, f: &DMatrix<f64>, q: &DMatrix<f64>) -> Dense {
    (f * x, f * p * f.transpose() + q)
}

fn updated((x, p): &Dense, h: &DMatrix<f64>, r: &DMatrix<f64>, y: &DVector<f64>) -> Dense {
    let gain = p * h.transpose() * (h * p * h.transpose() + r).try_inverse().unwrap();
    (x + &gain * (y - h * x), p - gain * h * p)
}

/// A matrix with about one entry in `sparsity`.
fn scattered(random: &mut Random, rows: usize, columns: usize, sparsity: usize) -> DMatrix<f64> {
    let scale = (sparsity as f64 / columns as f64).sqrt() * 0.8;
    random
        .matrix(rows, columns)
        .map(|it| if random.below(sparsity) == 0 { it * scale } else { 0.0 })
}

fn airline(period: usize, seasonal: f64) -> Structural<f64> {
    let (own, season) = ([-0.4], [seasonal]);
    let order = |ma| Arima { ar: &[], differences: 1, ma };
    Structural::seasonal_arima(order(&own), order(&season), period, 1.0).unwrap()
}

#[test]
fn zeros_that_move_from_step_to_step_change_no_answer() {
    fn run<T: Float>(n: usize, sparsity: usize, tolerance: f64) {
        let mut random = Random::new((n * sparsity) as u64);
        let mut dense = (random.vector(n), random.covariance(n));
        let cast = |matrix: &DMatrix<f64>| matrix.map(T::of);
        let mut belief = Gaussian::new(dense.0.map(T::of), cast(&dense.1)).unwrap();
        for _ in 0..3 {
            let (f, h) =
                (scattered(&mut random, n, n, sparsity), scattered(&mut random, 3, n, sparsity));
            let (q, r, y) = (random.covariance(n), random.covariance(3), random.vector(3));
            let motion = Motion::linear(cast(&f), Noise::new(cast(&q)).unwrap()).unwrap();
            let sensor = Sensor::linear(cast(&h), Noise::new(cast(&r)).unwrap()).unwrap();
            Kf.predict(&mut belief, &motion).unwrap();
            Kf.update(&mut belief, &sensor, &y.map(T::of)).unwrap();
            dense = updated(&predicted(&dense, &f, &q), &h, &r, &y);
        }
        assert_belief(&belief, dense.0.as_slice(), dense.1.as_slice(), tolerance);
        assert_eq!(belief.covariance(), belief.covariance().transpose());
    }
    for (n, sparsity) in [(12, 9), (13, 9), (17, 3), (25, 5), (26, 4), (27, 30), (64, 20), (67, 8)]
    {
        run::<f64>(n, sparsity, 1e-12);
        run::<f32>(n, sparsity, 1e-4);
    }
}

#[test]
fn an_arima_stays_a_covariance_while_its_variances_fade_to_nothing() {
    let model = airline(7, -0.2);
    let ((motion, sensor), n) = (model.models::<Dyn>(0.0).unwrap(), model.size());
    let mut belief = Gaussian::new(DVector::zeros(n), DMatrix::identity(n, n)).unwrap();
    let (mut root, mut random) = (belief.convert::<SquareRoot>().unwrap(), Random::new(1));
    for k in 0..260 {
        let reading = Some(random.normal()).filter(|_| k != 20);
        Kf.predict(&mut belief, &motion).unwrap();
        Kf.predict(&mut root, &motion).unwrap();
        let ours = Kf.update(&mut belief, &sensor, &reading).unwrap().log_likelihood();
        let theirs = Kf.update(&mut root, &sensor, &reading).unwrap().log_likelihood();
        assert!((ours - theirs).abs() < 1e-10 * (1.0 + theirs.abs()), "step {k}");
        assert!((belief.covariance() - root.covariance()).amax() < 1e-13, "step {k}");
        // However small its variances are, their correlations are possible ones.
        Gaussian::new(belief.mean().clone(), belief.covariance()).unwrap();
        if reading.is_some() {
            assert_says(Kf.update(&mut belief, &sensor, &reading), &["variance"]);
        }
    }
    assert_eq!(belief.covariance(), DMatrix::zeros(n, n));
}

#[test]
fn exact_readings_that_fix_every_state_leave_none_to_read() {
    for seed in 0..40 {
        let (mut random, n) = (Random::new(seed), 13 + seed as usize % 20);
        let widths = random.vector(n).map(|it| if seed % 4 < 2 { 1.0 } else { (2.0 * it).exp() });
        // Any combinations, or a chain of differences and then its first state.
        let rows = match seed % 2 {
            0 => random.matrix(n, n),
            _ => DMatrix::from_fn(n, n, |i, j| {
                f64::from(j == (i + 1) % n) - f64::from(j == i && i + 1 < n)
            }),
        };
        let exactly = |row: DMatrix<f64>| Sensor::linear(row, Noise::zero(Dyn(1))).unwrap();
        let (truth, prior) = (random.vector(n), Noise::from_std_devs(widths).unwrap());
        let mut belief = Gaussian::around(DVector::zeros(n), &prior).unwrap();
        for row in (0..n).map(|i| rows.rows(i, 1).into_owned()) {
            Kf.update(&mut belief, &exactly(row.clone()), &(row * &truth)).unwrap();
        }
        assert_close(belief.mean().as_slice(), truth.as_slice(), 1e-7);
        assert_eq!(belief.covariance().amax(), 0.0, "seed {seed}");
        assert_says(
            Kf.update(&mut belief, &exactly(random.matrix(1, n)), &dvector![9.0]),
            &["variance"],
        );
    }
}

#[test]
fn a_precise_reading_beside_an_exact_one_leaves_its_own_variance() {
    let n = 20;
    let mut belief = Gaussian::new(DVector::zeros(n), Random::new(2).covariance(n)).unwrap();
    let sensor =
        Sensor::linear(DMatrix::identity(2, n), Noise::from_variances(vec![0.0, 1e-20]).unwrap());
    Kf.update(&mut belief, &sensor.unwrap(), &dvector![1.0, 2.0]).unwrap();
    assert_eq!(belief.covariance()[(0, 0)], 0.0);
    assert_close(&[belief.covariance()[(1, 1)]], &[1e-20], 1e-4);
}

#[test]
fn a_long_reading_has_the_innovation_of_the_whole() {
    for (n, m) in [(3, 32), (3, 33), (6, 70), (20, 41), (20, 75)] {
        let mut random = Random::new(m as u64);
        let (h, y) = (random.matrix(m, n), random.vector(m));
        let variances = random.vector(m).map(|it| 0.1 + it * it);
        let prior = (random.vector(n), random.covariance(n));
        let sensor = Sensor::linear(&h, Noise::from_variances(variances.clone()).unwrap()).unwrap();
        let read = Vec::from_iter((0..m).filter(|i| i % 7 != 2));
        let reading = Vec::from_iter((0..m).map(|i| read.contains(&i).then_some(y[i])));

        let (h, y) = (h.select_rows(&read), y.select_rows(&read));
        let r = DMatrix::from_diagonal(&variances.select_rows(&read));
        let (s, residual) = (&h * &prior.1 * h.transpose() + &r, &y - &h * &prior.0);
        let (posterior, factor) = (updated(&prior, &h, &r, &y), s.clone().cholesky().unwrap());
        let whitened = factor.l().solve_lower_triangular(&residual).unwrap();
        let log = -0.5
            * (whitened.norm_squared() + (s.clone() * std::f64::consts::TAU).determinant().ln());
        all_forms!(|F| {
            let mut belief = Belief::<f64, Dyn, F>::new(prior.0.clone(), &prior.1).unwrap();
            let mut by_part = belief.clone();
            let innovation = Kf.update(&mut belief, &sensor, &reading).unwrap();
            Kf.update_on(&mut by_part, 0..n, &sensor, &reading).unwrap();
            for belief in [belief, by_part] {
                assert_belief(&belief, posterior.0.as_slice(), posterior.1.as_slice(), 1e-10);
            }
            let covariance = innovation.covariance().select_rows(&read).select_columns(&read);
            assert_close(covariance.as_slice(), s.as_slice(), 1e-12);
            assert_close(
                innovation.residual().select_rows(&read).as_slice(),
                residual.as_slice(),
                1e-12,
            );
            assert_close(
                innovation.whitened().select_rows(&read).as_slice(),
                whitened.as_slice(),
                1e-10,
            );
            assert_close(&[innovation.log_likelihood()], &[log], 1e-11);
        });
    }
}

#[test]
fn a_long_reading_takes_memory_linear_in_its_length() {
    let (m, mut random) = (5000, Random::new(4));
    let sensor = Sensor::linear(random.matrix(m, 2), Noise::from_variances(vec![1.0; m]).unwrap());
    let (sensor, mut reading) = (sensor.unwrap(), random.vector(m));
    reading[17] = 1e3;
    let prior = Gaussian::new(DVector::zeros(2), DMatrix::identity(2, 2)).unwrap();
    let mut diffuse = Diffuse::unknown(Dyn(2)).unwrap();
    let memory = allocation_counter::measure(|| {
        Kf.update(&mut prior.clone(), &sensor, &reading).unwrap();
        let gated = Gated::per_component(Kf, 1.0 - 1e-9).unwrap();
        assert!(gated.update(&mut prior.clone(), &sensor, &reading).unwrap().rejected().eq([17]));
        Robust::huber(Kf, 2.0).unwrap().update(&mut prior.clone(), &sensor, &reading).unwrap();
        diffuse.update(&sensor, &reading).unwrap();
    });
    let h = sensor.function().matrix();
    let least_squares = h.tr_mul(h).try_inverse().unwrap() * h.tr_mul(&reading);
    assert_close(diffuse.belief().unwrap().mean().as_slice(), least_squares.as_slice(), 1e-12);
    // One matrix of the readings by the readings would take 40,000 bytes for each.
    assert!(memory.bytes_max < 2000 * m as u64, "{memory:?}");
}

/// Every state of a map is a linear function of its prior and its noises. Conditioning those on all
/// the readings at once gives each smoothed belief.
#[test]
fn a_smoothed_map_is_the_joint_posterior() {
    // The adjoint has the digits for the whole of the first, and leaves the start of the second.
    for vague in [1.0, 1e3] {
        let (mut random, sources) = (Random::new(5), 3 + 8 * (3 + 2));
        let mut used = 3;
        let mut fresh = |rows: usize, deviation: f64| {
            used += rows;
            DMatrix::from_fn(rows, sources, |i, j| deviation * f64::from(j + rows == used + i))
        };
        let blur = |n| Noise::from_std_devs(vec![0.3; n]).unwrap();
        let prior = SqrtGaussian::new(DVector::zeros(3), DMatrix::identity(3, 3) * vague * vague);
        let mut track = Trajectory::new(prior.unwrap().convert::<kalmanac::Covariance>().unwrap());
        let mut states = vec![DMatrix::identity(3, sources) * vague];
        let mut noises =
            SqrtGaussian::new(DVector::zeros(sources), DMatrix::identity(sources, sources))
                .unwrap();
        for k in 0..8 {
            let (f, place, mut state) =
                (random.matrix(3, 3), random.matrix(2, 3), states.last().unwrap().clone());
            Kf.predict_on(&mut track, 0..3, &Motion::linear(&f, blur(3)).unwrap()).unwrap();
            let moved = f * state.rows(0, 3) + fresh(3, 0.3);
            state.rows_mut(0, 3).copy_from(&moved);
            states.push(state.clone());

            let new =
                Kf.append(&mut track, 0..3, &Sensor::linear(&place, blur(2)).unwrap()).unwrap();
            state = state.insert_rows(new.start, 2, 0.0);
            state.rows_mut(new.start, 2).copy_from(&(place * moved + fresh(2, 0.3)));
            states.push(state.clone());

            let (inputs, h, y) = ([0, 1, 2, 3, new.end - 1], random.matrix(2, 5), random.vector(2));
            Kf.update_on(&mut track, inputs, &Sensor::linear(&h, blur(2)).unwrap(), &y).unwrap();
            let whole = Sensor::linear(h * state.select_rows(&inputs), blur(2)).unwrap();
            Kf.update(&mut noises, &whole, &y).unwrap();
            if k == 4 {
                track.drop_states(5..7).unwrap();
                states.push(state.remove_rows(5, 2));
            }
        }
        let (smoothed, root) = (track.smooth().unwrap(), noises.factor().unwrap());
        assert_eq!(smoothed.len(), states.len());
        for (belief, state) in smoothed.iter().zip(&states) {
            let (mean, root) = (state * noises.mean(), state * &root);
            let tolerance = if vague > 1.0 { 1e-6 } else { 1e-10 };
            assert_belief(
                belief,
                mean.as_slice(),
                (&root * root.transpose()).as_slice(),
                tolerance,
            );
        }
    }
}

#[test]
fn a_large_diffuse_series_is_smoothed_as_from_a_vague_root() {
    let model = airline(12, -0.6);
    let ((motion, sensor), (known, unknown)) =
        (model.models::<Dyn>(0.0).unwrap(), model.prior::<Dyn>().unwrap());
    let (mut random, mut vague) = (Random::new(6), known.covariance());
    unknown.iter().for_each(|&i| vague[(i, i)] = 1e14);
    let readings = Vec::from_iter((0..70).map(|k| Some(random.normal()).filter(|_| k % 23 != 15)));
    let steps = || readings.iter().map(|y| (&motion, &sensor, y));

    let root = SqrtGaussian::new(known.mean().clone(), vague).unwrap();
    let mut lag = FixedLag::new(root, readings.len() + 1).unwrap();
    for reading in &readings {
        lag.predict(&Kf, &motion).unwrap();
        Kf.update(&mut lag, &sensor, reading).unwrap();
    }
    let run = smooth_diffuse(Diffuse::partly(known, unknown).unwrap(), steps()).unwrap();
    let expected = lag.pending().unwrap();
    assert_eq!(run.smoothed.len(), expected.len());
    for (ours, expected) in run.smoothed.iter().zip(&expected) {
        assert!((ours.mean() - expected.mean()).amax() < 1e-6);
        assert!((ours.covariance() - expected.covariance()).amax() < 1e-6);
    }
}
