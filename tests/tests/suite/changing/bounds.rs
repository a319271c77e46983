//! Several bounds at once.

use kalmanac::Covariance;
use kalmanac::prelude::*;
use kalmanac_tests::*;

const OPEN: f64 = f64::INFINITY;

#[test]
fn two_bounds_give_the_moments_of_what_meets_both() {
    // By quadrature over the quadrant.
    all_forms!(|F| for order in [[0, 1], [1, 0]] {
        let mut masses = belief::<f64, F>(&[0.1, -0.3], &[0.04, -0.036, -0.036, 0.04]);
        masses.truncate_all(order.map(|i| (i, 0.0..))).unwrap();
        assert_close(masses.mean().as_slice(), &[0.0306, 0.0266], 0.005);
        assert_close(masses.std_devs().as_slice(), &[0.0280, 0.0249], 0.02);
    });
}

#[test]
fn many_bounds_agree_with_rejection_sampling() {
    let mut random = Random::new(1);
    let (mean, covariance) = (random.vector(5) * 0.5, random.covariance(5));
    let bounds = [(3, 0.0..=OPEN), (0, -1.0..=0.5), (4, -OPEN..=0.3), (1, -50.0..=50.0)];
    let mut belief = Gaussian::new(mean.clone(), &covariance).unwrap();
    belief.truncate_all(bounds.clone()).unwrap();

    let draws = covariance.cholesky().unwrap().l() * random.matrix(5, 40_000);
    let draws = draws.column_iter().map(|draw| draw + &mean);
    let kept =
        Vec::from_iter(draws.filter(|x| bounds.iter().all(|(i, range)| range.contains(&x[*i]))));
    let errors = DMatrix::from_columns(&Vec::from_iter(kept.iter().map(|x| x - belief.mean())));
    let whitened = belief.factor().unwrap().solve_lower_triangular(&errors).unwrap();
    let (count, squares) = (kept.len() as f64, &whitened * whitened.transpose());
    let sampling = 4.0 * (2.0 / count).sqrt();
    assert!(count > 1000.0 && whitened.column_mean().amax() < sampling);
    assert!((squares / count - DMatrix::identity(5, 5)).amax() < sampling);
}

#[test]
fn independent_bounds_are_exact_far_out_in_their_tails() {
    // A tail that starts `z` deviations out is exponential, with the mean and deviation `1 / z`.
    let mut far = belief::<f64, Covariance>(
        &[-1e4, 1e3, 3.1],
        &[1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.01],
    );
    far = far.with_angle(2).unwrap();
    far.truncate_all([(0, 0.0..=OPEN), (1, -OPEN..=0.0), (2, -3.1..=-3.1)]).unwrap();
    assert_close(&[far.mean()[0], far.mean()[1], far.mean()[2] + 3.1], &[1e-4, -1e-3, 0.0], 1e-5);
    assert_close(far.std_devs().as_slice(), &[1e-4, 1e-3, 0.0], 1e-5);
}

#[test]
fn bounds_that_cannot_all_hold_are_refused() {
    each_form!(|F| {
        // The two sum to minus one.
        let before = belief::<f32, F>(&[-0.5, -0.5], &[1.0, -1.0, -1.0, 1.0]);
        let mut pair = before.clone();
        assert!(matches!(
            pair.truncate_all([(0, 0.0..), (1, 0.0..)]),
            Err(Error::Contradiction { .. })
        ));
        assert_says(pair.truncate_all([(0, 0.0..), (0, 1.0..)]), &["listed twice"]);
        assert_says(pair.truncate_all([(0, 0.0..), (2, 0.0..)]), &["no component 2"]);
        assert_says(pair.truncate_all([(0, 0.0..), (1, f32::NAN..)]), &["lower bound"]);
        assert_eq!(pair, before);
        let mut heading = before.with_angle(0).unwrap();
        assert_says(heading.truncate_all([(0, 0.0..=1.0), (1, 0.0..=1.0)]), &["long way round"]);
    });
}
