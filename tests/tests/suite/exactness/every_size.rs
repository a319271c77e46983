//! Each size and shape that has a way of its own, against the textbook's lines in plain nalgebra.

use kalmanac::prelude::*;
use kalmanac_tests::*;

/// `F` with the identity's rows from `moving` on.
fn transition(random: &mut Random, n: usize, moving: usize) -> DMatrix<f64> {
    let full = random.matrix(n, n) / (n as f64).sqrt();
    DMatrix::from_fn(n, n, |i, j| if i < moving { full[(i, j)] } else { f64::from(i == j) })
}

/// Two steps with `n` states and `m` readings, with full noise and then with diagonal noise.
fn assert_textbook<T: Float, N: Size>(n: N, m: usize, f: &DMatrix<f64>, tolerance: f64) {
    let (size, mut random) = (n.value(), Random::new(m as u64));
    let square = |a: &DMatrix<f64>| n.matrix(n, |i, j| T::of(a[(i, j)]));
    let (mut x, mut p) = (random.vector(size), random.covariance(size));
    let mut belief = Gaussian::<T, N>::new(n.vector(|i| T::of(x[i])), square(&p)).unwrap();
    for is_diagonal in [false, true] {
        let mut noise = |size| match (random.covariance(size), is_diagonal) {
            (full, false) => full,
            (full, true) => DMatrix::from_diagonal(&full.diagonal()),
        };
        let (q, r, h, y) = (noise(size), noise(m), random.matrix(m, size), random.vector(m));
        (x, p) = (f * x, f * p * f.transpose() + &q);
        let (s, v) = (&h * &p * h.transpose() + &r, &y - &h * &x);
        let gain = &p * h.transpose() * s.clone().try_inverse().unwrap();
        (x, p) = (x + &gain * &v, &p - gain * &h * &p);

        let motion = Motion::linear(square(f), Noise::<T, N>::new(square(&q)).unwrap()).unwrap();
        let rows = Dyn(m).matrix(n, |i, j| T::of(h[(i, j)]));
        let sensor = Sensor::linear(rows, Noise::<T, Dyn>::new(r.map(T::of)).unwrap()).unwrap();
        Kf.predict(&mut belief, &motion).unwrap();
        let innovation = Kf.update(&mut belief, &sensor, &y.map(T::of)).unwrap();
        assert_belief(&belief, x.as_slice(), p.as_slice(), tolerance);
        assert_close(innovation.residual().as_slice(), v.as_slice(), tolerance);
        assert_close(innovation.covariance().as_slice(), s.as_slice(), tolerance);
    }
}

#[test]
fn small_run_time_sizes_match_the_textbook() {
    for (n, m) in (1..=17).flat_map(|n| (1..=9).map(move |m| (n, m))) {
        let f = transition(&mut Random::new(n as u64), n, n);
        assert_textbook::<f64, _>(Dyn(n), m, &f, 1e-11);
        assert_textbook::<f32, _>(Dyn(n), m, &f, 1e-3);
    }
}

#[test]
fn states_that_stay_as_they_are_match_the_textbook() {
    let check = |f: &DMatrix<f64>| match f.nrows() {
        15 => assert_textbook::<f64, _>(Const::<15>, 2, f, 1e-11),
        n => assert_textbook::<f64, _>(Dyn(n), 2, f, 1e-11),
    };
    for n in [3, 15, 16, 19, 43, 70] {
        for moving in [0, 1, 2, n / 2, n - 1] {
            let mut f = transition(&mut Random::new(7), n, moving);
            check(&f);
            // Rows that only look like the identity's.
            f[(n - 1, 0)] = 0.25;
            check(&f);
            (f[(n - 1, 0)], f[(n - 2, n - 2)]) = (0.0, 0.5);
            check(&f);
        }
    }
}

#[test]
fn a_padded_step_wraps_its_angles_and_loses_nothing_when_it_overflows() {
    let unit = Noise::from_variances(vec![1.0]).unwrap();
    let mut heading = Gaussian::new(dvector![3.0], dmatrix![0.0]).unwrap().with_angle(0).unwrap();
    let turn = LinearMap::new(dmatrix![1.0]).unwrap().with_offset(dvector![0.5]).unwrap();
    let compass = Sensor::linear(dmatrix![1.0], unit.clone()).unwrap().with_angle(0).unwrap();
    Kf.predict(&mut heading, &Motion::new(turn, unit.clone())).unwrap();
    assert_belief(&heading, &[3.5 - std::f64::consts::TAU], &[1.0], 1e-15);
    Kf.update(&mut heading, &compass, &[2.5]).unwrap();
    assert_belief(&heading, &[3.0], &[0.5], 1e-15);

    let before = Gaussian::new(dvector![1.7e308, 0.0], dmatrix![1.0, 0.5; 0.5, 1.0]).unwrap();
    let (mut belief, second) = (before.clone(), Sensor::linear(dmatrix![0.0, 1.0], unit).unwrap());
    let wide = Motion::linear(dmatrix![0.0, 0.0; 0.0, 1e200], Noise::zero(Dyn(2))).unwrap();
    assert_says(Kf.update(&mut belief, &second, &[1e308]), &["the corrected mean"]);
    assert_says(Kf.predict(&mut belief, &wide), &["NaN or infinite"]);
    assert_eq!(belief, before);
}
