//! Bad input gets an error that names the cause, and the belief stays as it was.

use kalmanac::prelude::*;
use kalmanac_tests::*;

#[test]
fn beliefs_and_noise_are_checked_when_made() {
    let new =
        |mean: &[f64], covariance: DMatrix<f64>| Gaussian::new(column::<f64>(mean), covariance);
    assert_says(new(&[0.0], rows(2, &IDENTITY)), &["covariance has size 2", "size 1"]);
    assert_says(new(&[0.0; 2], rows(2, &[1.0; 6])), &["row of the covariance has size 3"]);
    assert_says(new(&[], DMatrix::zeros(0, 0)), &["number of states"]);
    assert_says(new(&[0.0, f64::NAN], rows(2, &IDENTITY)), &["mean", "component 1"]);
    assert_says(new(&[0.0; 2], rows(2, &[1.0, 0.0, f64::INFINITY, 1.0])), &["row 1, column 0"]);
    assert_says(new(&[0.0; 2], rows(2, &[1.0, 0.5, 0.4, 1.0])), &["not symmetric"]);
    for indefinite in [[1.0, 0.0, 0.0, -1e-300], [0.0, 1e-9, 1e-9, 1.0], [1e-20, 2.0, 2.0, 1e20]] {
        assert_says(new(&[0.0; 2], rows(2, &indefinite)), &["semidefinite", "component 1"]);
    }
    assert_says(
        new(&[0.0; 3], rows(3, &[1.0, 0.9, -0.9, 0.9, 1.0, 0.9, -0.9, 0.9, 1.0])),
        &["semidefinite"],
    );
    assert_says(new(&[0.0], rows(1, &[1.0])).unwrap().with_angle(1), &["angle"]);

    assert_says(Noise::from_variances([1.0, -1.0]), &["component 1"]);
    assert_says(Noise::from_std_devs([f64::NAN]), &["standard deviation", "NaN"]);
    assert_says(Noise::from_std_devs([1e200]), &["variance"]);
    assert_says(Noise::from_variances([1.0]).unwrap().scaled(-0.1), &["-0.1", "not negative"]);
    assert_says(Noise::from_variances([1.0]).unwrap().scaled(f64::NAN), &["NaN"]);
}

#[test]
fn linear_models_are_checked_when_made() {
    let coast = motion::<f64>(&CV, &IDENTITY);
    assert_says(Motion::linear(matrix![f64::NAN], Noise::zero(U1)), &["matrix", "row 0, column 0"]);
    assert_says(Motion::linear(rows::<f64>(2, &CV), Noise::zero(Dyn(3))), &["noise has size 3"]);
    assert_says(Motion::linear(rows::<f64>(1, &CV), Noise::zero(Dyn(1))), &["transition"]);
    assert_says(
        coast.controlled(&rows(2, &CV), &dvector![1.0, f64::NAN]),
        &["control input", "component 1"],
    );
    assert_says(coast.controlled(&rows(2, &CV), &dvector![1.0]), &["control input has size 1"]);
    assert_says(coast.function().clone().with_offset(dvector![1.0]), &["offset has size 1"]);
}

#[test]
fn a_failed_step_changes_nothing() {
    each!(|filter, F| {
        let before = belief::<f64, F>(&[1.0, 2.0], &[4.0, 1.0, 1.0, 3.0]);
        let mut belief = before.clone();
        assert_says(
            filter.predict(&mut belief, &motion(&[1.0], &[1.0])),
            &["state", "size 2", "size 1"],
        );
        assert_says(
            filter.predict(&mut belief, &motion(&[1e200, 0.0, 0.0, 1.0], &IDENTITY)),
            &["new covariance", "infinite"],
        );
        assert_says(
            filter.update(&mut belief, &sensor(&[1.0; 3], &[1.0]), &[0.0]),
            &["state", "size 3"],
        );
        assert_says(
            filter.update(&mut belief, &sensor(&[1.0; 2], &[1.0]), &[0.0; 2]),
            &["reading has size 2"],
        );
        assert_says(
            filter.update(&mut belief, &sensor(&[1e200, 0.0], &[1.0]), &[0.0]),
            &["innovation covariance", "infinite"],
        );
        assert_says(
            filter.update(&mut belief, &sensor(&[1e-10, 0.0], &[0.0]), &[1e308]),
            &["corrected mean"],
        );
        assert_says(
            filter.update(&mut belief, &sensor(&[1.0; 2], &[1.0]), &NanAsMissing([f64::INFINITY])),
            &["reading"],
        );
        assert_eq!(belief, before);
    });
}

#[test]
fn a_model_that_misbehaves_is_named() {
    let model = |output: Vec<f64>| {
        from_fn(move |_: &DVector<f64>| DVector::from(output.clone()))
            .with_jacobian(|_| dmatrix![1.0])
    };
    each_form!(|F| each_filter!([Ekf, Ukf::default(), GaussHermite::new(2).unwrap()], |filter| {
        let before = belief::<f64, F>(&[1.0], &[4.0]);
        let (mut belief, noise) = (before.clone(), Noise::from_variances(vec![1.0]).unwrap());
        for (output, phrase) in [(vec![f64::NAN], "NaN"), (vec![0.0; 2], "size 2")] {
            assert_says(
                filter.predict(&mut belief, &Motion::new(model(output.clone()), noise.clone())),
                &["model's output", phrase],
            );
            assert_says(
                filter.update(&mut belief, &Sensor::new(model(output), noise.clone()), &[0.0]),
                &["model's output", phrase],
            );
        }
        assert_eq!(belief, before);
    }));

    let logarithm = Motion::new(from_fn(|x: &Vector1<f64>| x.map(f64::ln)), Noise::zero(U1));
    let mut wide = Gaussian::new(vector![1.0], matrix![4.0]).unwrap();
    assert_says(Ukf::default().predict(&mut wide, &logarithm), &["at a sample point"]);
}

#[test]
fn sigma_point_settings_are_checked() {
    assert_says(Ukf::new(0.0, 2.0, 0.0), &["alpha", "positive"]);
    assert_says(Ukf::new(1.0, f64::NAN, 0.0), &["beta"]);
    assert_says(GaussHermite::new(1), &["at least 2"]);
    assert_says(GaussHermite::new(usize::MAX - 1), &["limit of 32"]);
}

#[test]
fn a_huge_grid_is_refused_before_anything_is_allocated() {
    for (n, phrase) in [(13, "1594323"), (200, "too large to count")] {
        let identity = DMatrix::<f64>::identity(n, n);
        let noise = Noise::from_variances(vec![1.0; n]).unwrap();
        let mut belief = Gaussian::around(DVector::zeros(n), &noise).unwrap();
        let (motion, mut result) = (Motion::linear(identity, noise).unwrap(), Ok(()));
        let counted = allocation_counter::measure(|| {
            result = GaussHermite::new(3).unwrap().predict(&mut belief, &motion)
        });
        assert_eq!(counted.count_total, 0);
        assert_says(result, &[phrase, "1000000"]);
    }
}

#[test]
fn nan_does_not_poison_the_filter() {
    each!(|filter, F| {
        let (mut belief, sensor) = (belief::<f64, F>(&[0.0], &[1.0]), sensor(&[1.0], &[1.0]));
        for bad in [f64::NAN, f64::INFINITY] {
            assert_says(filter.update(&mut belief, &sensor, &[bad]), &["reading", "component 0"]);
        }
        filter.update(&mut belief, &sensor, &[2.0]).unwrap();
        assert_belief(&belief, &[1.0], &[0.5], 1e-14);
    });
}

#[test]
fn a_rate_or_a_point_of_the_wrong_size_gives_no_answer() {
    struct Short;
    impl Differentiable for Short {
        type Input = Dyn;
        type Output = Dyn;
        fn eval<S: Real>(&self, x: &DVector<S>) -> DVector<S> {
            dvector![x[0]]
        }
    }
    let step = kalmanac::models::Rk4::new(Short, 0.1, 1).unwrap();
    let mut belief = belief::<f64, SquareRoot>(&[1.0; 2], &IDENTITY);
    let before = belief.clone();
    let outcome = Ekf.predict(&mut belief, &Motion::new(step, Noise::zero(Dyn(2))));
    assert_says(outcome, &["size 1", "size 2"]);
    assert_eq!(belief, before);
    assert!(LinearMap::new(dmatrix![1.0_f64, 2.0]).unwrap().apply(&dvector![1.0])[0].is_nan());
}
