//! The linear case at compile-time sizes, in both precisions.

use kalmanac::Covariance;
use kalmanac::prelude::*;
use kalmanac_tests::oracle::{Tally, runners};
use kalmanac_tests::*;

/// A linear function that the EKF has to differentiate.
struct Disguised<const M: usize, const N: usize>(SMatrix<f64, M, N>, SVector<f64, M>);

impl<const M: usize, const N: usize> Differentiable for Disguised<M, N> {
    type Input = Const<N>;
    type Output = Const<M>;

    fn eval<S: Real>(&self, x: &SVector<S, N>) -> SVector<S, M> {
        self.0.cast::<S>() * x + self.1.cast()
    }
}

fn fixed<T: Float, const R: usize, const C: usize>(values: &[f64]) -> SMatrix<T, R, C> {
    SMatrix::from_iterator(values.iter().map(|&x| T::of(x)))
}

fn assert_fixed<
    T: Float,
    F: Form,
    const N: usize,
    const M: usize,
    G: Function<T, Input = Const<N>, Output = Const<N>>,
    H: Function<T, Input = Const<N>, Output = Const<M>>,
>(
    filter: impl GaussianFilter<T, G> + GaussianFilter<T, H>,
    (f, h): (impl Fn(&Map) -> G, impl Fn(&Map) -> H),
    tolerance: f64,
) {
    let problem = Problem::new(N as u64, N, M, 7);
    let (expected, expected_likelihood) = problem.filter::<Covariance>(&Kf);
    let prior = &problem.prior;
    let mut belief = Belief::<T, _, F>::new(
        fixed::<T, N, 1>(prior.mean().as_slice()),
        fixed(prior.covariance().as_slice()),
    )
    .unwrap();
    let mut total = T::zero();
    for (Step { motion, sensor, reading }, expected) in problem.steps.iter().zip(&expected) {
        let motion = Motion::new(
            f(motion.function()),
            Noise::new(fixed(motion.noise().covariance().as_slice())).unwrap(),
        );
        let sensor = Sensor::new(
            h(sensor.function()),
            Noise::new(fixed(sensor.noise().covariance().as_slice())).unwrap(),
        );
        let reading: [_; M] = std::array::from_fn(|i| reading[i].map(T::of));
        filter.predict(&mut belief, &motion).unwrap();
        total += filter.update(&mut belief, &sensor, &reading).unwrap().log_likelihood();
        assert_same(&belief, expected, tolerance);
    }
    assert_close(&[total], &[expected_likelihood], tolerance);
}

fn linear<T: Float, const M: usize, const N: usize>(map: &Map) -> LinearMap<T, Const<M>, Const<N>> {
    LinearMap::new(fixed(map.matrix().as_slice()))
        .unwrap()
        .with_offset(fixed(map.offset().as_slice()))
        .unwrap()
}

fn disguised<const M: usize, const N: usize>(map: &Map) -> Disguised<M, N> {
    Disguised(fixed(map.matrix().as_slice()), fixed(map.offset().as_slice()))
}

#[test]
fn fixed_sizes_match_in_both_precisions() {
    each_form!([Covariance, SquareRoot], |F| {
        assert_fixed::<f64, F, 2, 1, _, _>(Kf, (linear, linear), 1e-10);
        assert_fixed::<f64, F, 7, 3, _, _>(Kf, (linear, linear), 1e-10);
        assert_fixed::<f32, F, 13, 2, _, _>(Kf, (linear, linear), 1e-4);
        each_filter!([Ekf, Ukf::default()], |filter| {
            assert_fixed::<f64, F, 3, 2, _, _>(filter, (disguised, disguised), 1e-10);
            assert_fixed::<f32, F, 3, 2, _, _>(filter, (disguised, disguised), 1e-4);
        });
    });
}

#[test]
fn patterned_matrices_match_the_same_at_run_time_size() {
    let mut random = Random::new(1);
    let pairs = DMatrix::from_fn(6, 6, |i, j| {
        if i % 2 == 0 && j == i + 1 { 0.3 + i as f64 } else { f64::from(i == j) }
    });
    let picks = DMatrix::from_fn(3, 6, |i, j| f64::from(j == [4, 0, 3][i]));
    // Each pattern, then each with one entry that breaks it.
    for (at, by) in [((0, 0), 0.0), ((1, 0), 0.5), ((1, 2), 0.5), ((2, 3), 1.0), ((0, 0), 1.0)] {
        let (mut f, mut h) = (pairs.clone(), picks.clone());
        (f[at], h[at]) = (f[at] + by, h[at] + by);
        let (p, q, r) = (random.covariance(6), random.covariance(6), random.covariance(3));
        let mut expected = Gaussian::new(DVector::zeros(6), &p).unwrap();
        let mut belief = Gaussian::new(Vector6::<f64>::zeros(), fixed(p.as_slice())).unwrap();
        for reading in [[Some(1.0), Some(-2.0), Some(0.5)], [Some(0.3), None, Some(2.0)]] {
            Kf.predict(&mut expected, &Motion::linear(&f, Noise::new(&q).unwrap()).unwrap())
                .unwrap();
            Kf.update(
                &mut expected,
                &Sensor::linear(&h, Noise::new(&r).unwrap()).unwrap(),
                &reading,
            )
            .unwrap();
            Kf.predict(
                &mut belief,
                &Motion::linear(
                    fixed::<f64, 6, 6>(f.as_slice()),
                    Noise::new(fixed(q.as_slice())).unwrap(),
                )
                .unwrap(),
            )
            .unwrap();
            Kf.update(
                &mut belief,
                &Sensor::linear(
                    fixed::<f64, 3, 6>(h.as_slice()),
                    Noise::new(fixed(r.as_slice())).unwrap(),
                )
                .unwrap(),
                &reading,
            )
            .unwrap();
            assert_same(&belief, &expected, 1e-12);
        }
    }
}

/// Only a release build takes the inlined path, and it has time for more. It also pads small
/// run-time sizes to fixed ones.
#[test]
fn seeded_problems_are_right_or_refused() {
    let mut runners = runners();
    let is_padded = |name: &str| !cfg!(debug_assertions) && name == "series/Kf/Covariance";
    runners.retain(|runner| runner.name.contains("fixed") || is_padded(&runner.name));
    let count = if cfg!(debug_assertions) { 100 } else { 1000 };
    Tally::run(500..500 + count, &runners, 1).assert_no_failure();
}

#[test]
fn a_nan_is_refused_even_in_a_reading_too_faint_to_move_the_mean() {
    let sensor = |row| Sensor::linear(row, Noise::from_variances([1.0]).unwrap()).unwrap();
    let mut belief = InformationGaussian::uninformed(Vector2::zeros()).unwrap();
    Kf.update(&mut belief, &sensor(matrix![2.0, 1.0]), &1.0).unwrap();
    let (faint, gated) = (sensor(matrix![0.0, 1e-12]), Gated::new(Kf, 0.99).unwrap());
    assert_says(Kf.update(&mut belief, &faint, &f64::NAN), &["reading", "NaN"]);
    assert_says(gated.update(&mut belief, &faint, &f64::NAN), &["reading", "NaN"]);
}

#[test]
fn a_stated_pattern_gives_the_dense_answer_whether_or_not_it_holds() {
    type Square = SMatrix<f64, 15, 15>;
    struct Stated(Square);
    impl Differentiable for Stated {
        type Input = Const<15>;
        type Output = Const<15>;
        const PATTERN: kalmanac::Pattern = kalmanac::Pattern::triples(7);
        fn eval<S: Real>(&self, x: &SVector<S, 15>) -> SVector<S, 15> {
            self.0.map(S::of) * x
        }
    }
    let mut random = Random::new(3);
    let (p, q) = (random.covariance(15), random.covariance(15));
    let [p, q] = [p, q].map(|matrix| Square::from_column_slice(matrix.as_slice()));
    let f = Square::from_fn(|i, j| match i < 7 && j / 3 >= i / 3 {
        true => random.normal(),
        false => f64::from(i == j),
    });
    // The first entry is free, and the others break the pattern.
    for entry in [(0, 0), (3, 2), (6, 5), (7, 7), (8, 14)] {
        let (mut f, mut belief) = (f, Gaussian::new(SVector::<f64, 15>::zeros(), p).unwrap());
        f[entry] = 0.5;
        Ekf.predict(&mut belief, &Motion::new(Stated(f), Noise::new(q).unwrap())).unwrap();
        assert_close(belief.covariance().as_slice(), (f * p * f.transpose() + q).as_slice(), 1e-13);
    }
}
