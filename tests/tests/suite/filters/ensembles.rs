//! Ensembles, against the textbook's matrices.

use kalmanac::Covariance;
use kalmanac::ensemble::{Ensemble, gaspari_cohn, ring};
use kalmanac::prelude::*;
use kalmanac_tests::*;

fn of<T: Float>(members: &DMatrix<f64>) -> Ensemble<T, Dyn> {
    Ensemble::new(members.column_iter().map(|it| it.map(T::of)), 5).unwrap()
}

fn listed<T: Float>(ensemble: &Ensemble<T, Dyn>) -> DMatrix<f64> {
    DMatrix::from_columns(&Vec::from_iter(ensemble.members().iter().map(|it| it.map(T::to_f64))))
}

/// The mean, and the offsets from it over `√(N - 1)`.
fn centred(members: &DMatrix<f64>) -> (DVector<f64>, DMatrix<f64>) {
    let (mean, scale) = (members.column_mean(), ((members.ncols() - 1) as f64).sqrt());
    (mean.clone(), members.map_with_location(|i, _, entry| (entry - mean[i]) / scale))
}

/// The members after an ETKF update, by way of the readings' covariance and an eigendecomposition,
/// and the log-likelihood.
fn textbook(
    members: &DMatrix<f64>,
    [h, r]: [&DMatrix<f64>; 2],
    y: &DVector<f64>,
) -> (DMatrix<f64>, f64) {
    let ((mean, offsets), count) = (centred(members), members.ncols());
    let (outputs, residual) = (h * &offsets, y - h * &mean);
    let spread = (&outputs * outputs.transpose() + r).cholesky().unwrap();
    let gain = spread.solve(&outputs).transpose();
    let mut left = (DMatrix::identity(count, count) - &gain * outputs).symmetric_eigen();
    left.eigenvalues.apply(|value| *value = if *value < 1e-13 { 0.0 } else { value.sqrt() });
    let moved = &offsets * left.recompose() * ((count - 1) as f64).sqrt();
    let nis = residual.dot(&spread.solve(&residual));
    let mean = mean + offsets * gain * residual;
    let constant = y.len() as f64 * std::f64::consts::TAU.ln();
    (
        moved.map_with_location(|i, _, it| it + mean[i]),
        -0.5 * (constant + spread.ln_determinant() + nis),
    )
}

#[test]
fn the_transform_is_the_textbooks_with_gaps_and_singular_noise() {
    let mut random = Random::new(1);
    for (n, m, count, rank) in
        [(3, 4, 9, 4), (3, 4, 9, 1), (2, 2, 5, 0), (30, 8, 15, 8), (5, 300, 7, 300)]
    {
        let (members, h, y) = (random.matrix(n, count), random.matrix(m, n), random.vector(m));
        let factor = match rank {
            300 => DMatrix::from_diagonal(&random.vector(m).add_scalar(5.0)),
            _ => random.matrix(m, rank),
        };
        let noise = match rank {
            300 => Noise::from_std_devs(factor.diagonal()),
            _ => Noise::from_factor(&factor),
        };
        let sensor = Sensor::linear(&h, noise.unwrap()).unwrap();
        let reading = Vec::from_iter((0..m).map(|i| (i != 1).then_some(y[i])));
        let (h, factor) = (h.remove_row(1), factor.remove_row(1));
        let (expected, log) =
            textbook(&members, [&h, &(&factor * factor.transpose())], &y.remove_row(1));

        let [mut whole, mut local, mut perturbed] = [(); 3].map(|()| of::<f64>(&members));
        assert_close(&[whole.update(&sensor, &reading).unwrap()], &[log], 1e-10);
        assert_close(listed(&whole).as_slice(), expected.as_slice(), 1e-10);
        local.update_local(&sensor, &reading, |_| (0..m).rev().map(|j| (j, 1.0))).unwrap();
        assert_close(listed(&local).as_slice(), expected.as_slice(), 1e-10);
        assert_close(&[perturbed.update_perturbed(&sensor, &reading).unwrap()], &[log], 1e-10);
        assert_close(perturbed.mean().as_slice(), expected.column_mean().as_slice(), 1e-10);
    }
}

#[test]
fn each_local_analysis_is_a_transform_with_wider_noise() {
    let mut random = Random::new(2);
    let (members, h, y) = (random.matrix(37, 6), random.matrix(37, 37), random.vector(37));
    for r in [DMatrix::identity(37, 37), random.covariance(37), DMatrix::identity(37, 37) * 1e-7] {
        let sensor = Sensor::linear(&h, Noise::new(&r).unwrap()).unwrap();
        let mut ensemble = of::<f64>(&members);
        ensemble.update_local(&sensor, &y, ring(37, 1.2).unwrap()).unwrap();
        for i in 0..37 {
            let near = [35, 36, 0, 1, 2].map(|step| (i + step) % 37);
            let weight = |j: usize| gaspari_cohn(j as f64 - 2.0, 1.2);
            let wider = DMatrix::from_fn(5, 5, |a, b| {
                r[(near[a], near[b])] / (weight(a) * weight(b)).sqrt()
            });
            let expected =
                textbook(&members, [&h.select_rows(&near), &wider], &y.select_rows(&near));
            assert!((listed(&ensemble).row(i) - expected.0.row(i)).amax() < 1e-8, "{i}");
        }
    }
    let weights = [0.0, 0.5, 1.0, 1.5, 2.0, 9.0].map(|distance| gaspari_cohn(distance, 1.0));
    assert_close(&weights, &[1.0, 263.0 / 384.0, 5.0 / 24.0, 19.0 / 1152.0, 0.0, 0.0], 1e-15);
    let cells = |size, width| Vec::from_iter(ring(size, width).unwrap()(0).iter().map(|it| it.0));
    assert_eq!(
        [cells(4, 1e300), cells(1, 2.0), cells(9, 0.0)],
        [vec![3, 0, 1, 2], vec![0], vec![0]]
    );
}

#[test]
fn random_members_come_to_the_exact_filter() {
    let problem = Problem::new(3, 2, 2, 4);
    let mut ensemble = Ensemble::from_belief(&problem.prior, 150, 1).unwrap();
    for step in &problem.steps {
        ensemble.predict(&step.motion).unwrap();
        ensemble.update_perturbed(&step.sensor, &step.reading).unwrap();
    }
    let (got, exact) = (ensemble.belief::<Covariance>().unwrap(), problem.exact(4, 4));
    assert!(exact.nees(got.mean()).unwrap() < 0.3, "{got} for {exact}");
    assert_close(got.std_devs().as_slice(), exact.std_devs().as_slice(), 0.2);

    let (members, sensor) = (Random::new(4).matrix(2, 8), sensor(&CV, &[1.0, 0.5, 0.5, 2.0]));
    let r = sensor.noise().covariance();
    let expected = centred(&textbook(&members, [&rows(2, &CV), &r], &dvector![1.0, 2.0]).0).1;
    let tried = (0..1000).map(|seed| {
        let mut ensemble = Ensemble::new(of::<f64>(&members).members().to_vec(), seed).unwrap();
        ensemble.update_perturbed(&sensor, &[1.0, 2.0]).unwrap();
        ensemble.belief::<Covariance>().unwrap().covariance() / 1000.0
    });
    let expected = &expected * expected.transpose();
    assert_close(tried.sum::<DMatrix<f64>>().as_slice(), expected.as_slice(), 0.05);
}

#[test]
fn angles_units_and_scalars_change_nothing() {
    let (members, y) = (Random::new(5).matrix(2, 6) * 0.2, dvector![0.3, -0.1]);
    let (expected, _) =
        textbook(&members, [&DMatrix::identity(2, 2), &(DMatrix::identity(2, 2) * 0.04)], &y);
    let (mean, offsets) = centred(&expected);
    let inflated = &offsets * offsets.transpose() * 1.21;
    for unit in [1e-100, 1e100] {
        let moved = |x: &[f64]| dvector![wrap_angle(x[0] + 3.1), x[1] * unit];
        let points = members.column_iter().map(|it| moved(it.as_slice()));
        let mut ensemble = Ensemble::new(points, 1).unwrap().with_angle(0).unwrap();
        let sensor =
            sensor(&IDENTITY, &[0.04, 0.0, 0.0, 0.04 * unit * unit]).with_angle(0).unwrap();
        ensemble.update(&sensor, &moved(y.as_slice())).unwrap();
        ensemble.inflate(1.1).unwrap();
        let (back, right) = (dvector![1.0, unit.recip()], moved(mean.as_slice()));
        assert!((ensemble.mean() - right).component_mul(&back).amax() < 1e-13);
        let deviations = ensemble.std_devs().component_mul(&back);
        assert_close(deviations.as_slice(), inflated.diagonal().map(f64::sqrt).as_slice(), 1e-12);
    }
    let mut single = of::<f32>(&members);
    single.update(&sensor(&IDENTITY, &[0.04, 0.0, 0.0, 0.04]), &y.cast::<f32>()).unwrap();
    assert_close(listed(&single).as_slice(), expected.as_slice(), 1e-5);

    let turns = members.row(0).map(|angle| angle + 3.1);
    let mut rotations = Ensemble::new(turns.iter().map(|&it| UnitComplex::new(it)), 1).unwrap();
    let compass = from_fn(|x: &UnitComplex<f64>| *x);
    let exact = Sensor::new(compass, Noise::zero(U1));
    rotations.update(&exact, &UnitComplex::new(-3.0)).unwrap();
    assert!(rotations.members().iter().all(|member| (member.angle() + 3.0).abs() < 1e-14));
}

#[test]
fn rounding_is_never_taken_for_spread() {
    let members = Random::new(6).matrix(3, 8).add_scalar(1e3);
    for slope in [[1.0, 0.0, 0.0], [0.3, -0.7, 0.4]] {
        let (mut ensemble, exact) = (of::<f64>(&members), sensor(&slope, &[0.0]));
        ensemble.update(&exact, &[0.0]).unwrap();
        let once = listed(&ensemble);
        assert_says(ensemble.update(&exact, &[0.0]), &["singular at component 0"]);
        assert_says(ensemble.update_perturbed(&exact, &[0.0]), &["singular"]);
        assert_eq!(listed(&ensemble), once);
    }
    let too_many = sensor(DMatrix::identity(3, 3).as_slice(), &[0.0; 9]);
    let mut few = of::<f64>(&members.columns(0, 3).into());
    assert_says(few.update(&too_many, &[0.0; 3]), &["singular at component 2"]);
}

/// One cycle of each kind of update, on a field that drifts round a ring. The sensor doubles each
/// cell, so that it is no angle sensor even where a cell is marked.
pub fn cycle(ensemble: &mut Ensemble<f64, Dyn>) {
    let n = ensemble.size().0;
    let drift = move |x: &DVector<f64>| DVector::from_fn(n, |i, _| x[(i + 1) % n].sin() + x[i]);
    let noise = Noise::from_variances(vec![0.1; n]).unwrap();
    let wider = Noise::from_variances(vec![0.4; n]).unwrap();
    let sensor = Sensor::new(from_fn(|x: &DVector<f64>| x * 2.0), wider);
    ensemble.predict(&Motion::new(from_fn(drift), noise)).unwrap();
    ensemble.update_local(&sensor, &vec![1.0; n], ring(n, 1.0).unwrap()).unwrap();
    ensemble.update_perturbed(&sensor, &vec![0.8; n]).unwrap();
    ensemble.update(&sensor, &vec![1.2; n]).unwrap();
}

#[test]
fn a_seed_gives_the_same_members_on_any_threads() {
    let run = |threads, seed| {
        let noise = Noise::from_variances(vec![1.0; 300]).unwrap();
        let mut ensemble = Ensemble::around(DVector::zeros(300), &noise, 5, seed).unwrap();
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| cycle(&mut ensemble));
        listed(&ensemble)
    };
    assert!(run(1, 7) == run(3, 7) && run(1, 7) != run(1, 8));
}

#[test]
fn bad_input_is_named_and_changes_nothing() {
    let noise = Noise::from_variances(vec![1.0; 2]).unwrap();
    let start = |count| Ensemble::around(DVector::zeros(2), &noise, count, 1);
    assert_says(start(1), &["members is 1", "at least 2"]);
    assert_says(start(usize::MAX), &["members"]);
    assert_says(Ensemble::new([dvector![0.0], dvector![0.0, 1.0]], 1), &["member has size 2"]);
    assert_says(Ensemble::new([vector![0.0], vector![f64::NAN]], 1), &["member is NaN"]);

    let (mut ensemble, camera) = (start(4).unwrap(), sensor(&CV, &IDENTITY));
    let mut untouched = ensemble.clone();
    let shrinks = Motion::new(from_fn(|_: &DVector<f64>| dvector![0.0]), noise.clone());
    assert_says(ensemble.predict(&shrinks), &["size 1"]);
    assert_says(ensemble.update(&camera, &[0.0, f64::NAN]), &["reading is NaN"]);
    assert_says(ensemble.inflate(-1.0), &["inflation"]);
    for (list, phrase) in [
        ([(0, 1.0), (2, 1.0)], "nearby reading is 2"),
        ([(1, 1.0), (1, 0.5)], "listed once"),
        ([(0, 1.0), (1, f64::NAN)], "weight"),
    ] {
        assert_says(ensemble.update_local(&camera, &[0.0; 2], |_| list), &[phrase]);
    }
    assert_eq!(ensemble.update(&camera, &[None::<f64>; 2]), Ok(0.0));
    [&mut ensemble, &mut untouched].into_iter().for_each(cycle);
    assert_eq!(ensemble.members(), untouched.members());
}

#[test]
fn a_reading_whose_variance_overflows_changes_no_member() {
    let members = dmatrix![-1e200, 0.0, 1e200];
    let mut ensemble = of::<f64>(&members);
    assert_says(ensemble.update(&sensor(&[1.0], &[0.0]), &[1.0]), &["finite"]);
    assert_eq!(listed(&ensemble), members);
}

/// Each of the three updates in turn, on a copy of `ensemble`.
fn each_update<T: Float, H: Function<T, Input = Dyn, Output = Dyn> + Sync>(
    ensemble: &Ensemble<T, Dyn>,
    sensor: &Sensor<T, H>,
    reading: &[Option<T>],
) -> [Result<Ensemble<T, Dyn>, Error>; 3] {
    let [mut whole, mut local, mut perturbed] = [(); 3].map(|()| ensemble.clone());
    let all = |_| (0..reading.len()).map(|j| (j, 1.0));
    let is_a_number = |log_likelihood: T| assert!(log_likelihood.to_f64() < f64::INFINITY);
    [
        whole.update(sensor, reading).map(is_a_number).map(|()| whole),
        local.update_local(sensor, reading, all).map(|()| local),
        perturbed.update_perturbed(sensor, reading).map(is_a_number).map(|()| perturbed),
    ]
}

/// A quantity of `centre ± spread` is read in each of `units`, with a deviation of `noise` and
/// this `correlation` between the readings. Nothing reads the second state.
fn precise<T: Float>([centre, spread, noise]: [f64; 3], units: &[f64], correlation: f64) {
    let draws = Random::new(7).matrix(2, 20);
    let start = of::<T>(&draws.map_with_location(|i, _, it| [centre + spread * it, it][i]));
    let (m, value) = (units.len(), centre + 0.5 * spread);
    let slope = DMatrix::from_fn(m, 2, |i, j| T::of([units[i], 0.0][j]));
    let shared = |i: usize, j: usize| if i == j { 1.0 } else { correlation };
    let r =
        DMatrix::from_fn(m, m, |i, j| T::of(noise * noise * units[i] * units[j] * shared(i, j)));
    let sensor = Sensor::linear(slope, Noise::new(r).unwrap()).unwrap();
    let reading = Vec::from_iter(units.iter().map(|unit| Some(T::of(value * unit))));

    let deviation = noise * ((1.0 + (m - 1) as f64 * correlation) / m as f64).sqrt();
    let (mean, offsets) = centred(&listed(&start));
    let prior = &offsets * offsets.transpose();
    let gain = prior[(1, 0)] / prior[(0, 0)];
    let other = [mean[1] + gain * (value - mean[0]), (prior[(1, 1)] - gain * prior[(1, 0)]).sqrt()];
    for (found, tolerance) in
        each_update(&start, &sensor, &reading).into_iter().zip([0.1, 0.1, 0.5])
    {
        let (mean, offsets) = centred(&listed(&found.unwrap()));
        assert!((mean[0] - value).abs() < 0.5 * deviation, "{mean} for {value}");
        assert_close(&[offsets.row(0).norm()], &[deviation], tolerance);
        assert_close(&[mean[1], offsets.row(1).norm()], &other, 0.05);
    }
}

#[test]
fn precise_readings_that_repeat_are_taken_while_their_noise_is_above_rounding() {
    // A step of `f32` at this pressure is 0.008.
    precise::<f32>([101_325.0, 300.0, 0.1], &[1.0; 2], 0.0);
    precise::<f32>([101_325.0, 300.0, 0.03], &[1.0; 2], 0.0);
    precise::<f32>([101_325.0, 300.0, 0.1], &[1.0, 0.01, 0.0075, -1.0, 3.0], 0.0);
    precise::<f32>([101_325.0, 300.0, 0.1], &[1.0, 0.01, 1.0], 0.5);
    precise::<f32>([0.0, 1e4, 0.008], &[1.0], 0.0);
    precise::<f64>([1.7e9, 10.0, 1e-5], &[1.0, 1e3, 0.3], 0.0);

    let members = Random::new(7).matrix(1, 20).map(|it| 101_325.0 + 300.0 * it);
    let finer = sensor::<f32>(&[1.0, 0.3], &[1e-8, 0.0, 0.0, 1e-8]);
    for found in each_update(&of(&members), &finer, &[Some(101_475.0), Some(30_442.5)]) {
        assert_says(found, &["singular at component 1"]);
    }
}

#[test]
fn a_model_need_not_be_finite_in_a_component_that_is_not_read() {
    let start = of::<f64>(&dmatrix![1.0, 2.0, 3.0, 4.0; 0.5, -0.1, 0.0, 0.9]);
    let read = |x: &DVector<f64>| dvector![x[1].ln(), x[0]];
    for variance in [1.0, 1e-9] {
        let noise = Noise::new(dmatrix![2.0, 0.5; 0.5, 1.0] * variance).unwrap();
        let sensor = Sensor::new(from_fn(read), noise);
        let expected = 2.5 + 1.5 * (5.0 / 3.0) / (5.0 / 3.0 + variance);
        for found in each_update(&start, &sensor, &[None, Some(4.0)]) {
            assert_close(&[found.unwrap().mean()[0]], &[expected], 1e-12);
        }
        for found in each_update(&start, &sensor, &[Some(0.0), None]) {
            assert_says(found, &["model's output", "component 0"]);
        }
    }
}

#[test]
fn a_sensor_that_reads_a_marked_angle_is_an_angle_sensor() {
    // A heading, a bearing that runs the other way, and a place whose residual passes a turn.
    let (members, slope) = (Random::new(11).matrix(2, 8) * 0.2, [1.0, 0.0, -1.0, 0.1, 0.0, 1.0]);
    let (h, y) = (rows(3, &slope), dvector![0.2, -0.1, 7.0]);
    let across = members.map_with_location(|i, _, it| [it + 3.1, it][i]);
    let reading = [wrap_angle(y[0] + 3.1), wrap_angle(y[1] - 3.1), y[2]].map(Some);
    for variance in [0.04, 1e-7] {
        let r = DMatrix::from_diagonal(&dvector![variance, 0.04, 4.0]);
        let expected = textbook(&members, [&h, &r], &y).0.column_mean();
        let start = of::<f64>(&across).with_angle(0).unwrap();
        for found in each_update(&start, &sensor(&slope, r.as_slice()), &reading) {
            let mean = found.unwrap().mean();
            assert_close(&[wrap_angle(mean[0] - 3.1), mean[1]], expected.as_slice(), 1e-9);
        }
    }
}

#[test]
fn no_magnitude_gives_members_or_a_likelihood_that_are_not_numbers() {
    let (mut random, mut taken) = (Random::new(8), 0);
    let sizes = [0.0, 1e-320, 1e-160, 1e-8, 1.0, 1.0, 1e8, 1e153, 1e160, 1e308];
    for _ in 0..400 {
        let [spread, slope, noise, value] = [(); 4].map(|()| sizes[random.below(sizes.len())]);
        let start = of::<f64>(&(random.matrix(2, 4).map(f64::sin) * spread));
        let noise = Noise::from_variances(vec![noise, 1.0]).unwrap();
        let sensor = Sensor::linear(rows::<f64>(2, &CV) * slope, noise).unwrap();
        for found in each_update(&start, &sensor, &[Some(value), Some(-value)]).iter().flatten() {
            assert!(listed(found).iter().all(|it| it.is_finite()));
            taken += 1;
        }
    }
    assert!(taken > 300, "{taken}");
}

#[test]
fn a_state_with_more_cells_than_its_ring_is_refused() {
    let (mut ensemble, camera) = (of::<f64>(&Random::new(9).matrix(2, 4)), sensor(&CV, &IDENTITY));
    let near = ring(1, 3.0).unwrap();
    assert_says(ensemble.update_local(&camera, &[0.0; 2], &near), &["nearby reading is 1"]);
    assert_says(ensemble.update_local(&camera, &[0.0; 2], |_| near(usize::MAX)), &["nearby"]);
}

#[test]
fn an_edit_of_the_members_keeps_the_noise_going_and_a_bad_one_changes_nothing() {
    let mut edited = of::<f64>(&Random::new(10).matrix(2, 6));
    let walk = motion(&IDENTITY, &IDENTITY);
    edited.predict(&walk).unwrap();
    let (mut untouched, before) = (edited.clone(), listed(&edited));
    let last = before[(0, 5)];
    let spoil = |x: &mut DVector<f64>| x[1] = if x[0] == last { f64::NAN } else { 0.0 };
    assert_says(edited.edit_members(spoil), &["edited member is NaN"]);
    assert_says(edited.edit_members(|x| *x = dvector![0.0]), &["edited member has size 1"]);
    assert_eq!(listed(&edited), before);

    edited.edit_members(|x| x.apply(|it| *it = it.max(0.0))).unwrap();
    let clamped = before.map(|it| it.max(0.0));
    assert_eq!(listed(&edited), clamped);
    [&mut edited, &mut untouched].into_iter().for_each(|it| it.predict(&walk).unwrap());
    let noises = [listed(&edited) - clamped, listed(&untouched) - before];
    assert_close(noises[0].as_slice(), noises[1].as_slice(), 1e-14);

    let mut headings = edited.with_angle(0).unwrap();
    headings.edit_members(|x| x[0] = 7.0).unwrap();
    assert_close(&[headings.members()[3][0]], &[7.0 - std::f64::consts::TAU], 1e-15);
}
