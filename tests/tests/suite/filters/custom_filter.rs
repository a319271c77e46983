//! A filter written from outside, with the three integrals alone.

use kalmanac::prelude::*;
use kalmanac::{Context, Covariance, Integrand, Moments};
use kalmanac_tests::*;

#[derive(Debug)]
pub struct MonteCarlo(pub usize);

impl<G: Function<f64, Input = Dyn, Output = Dyn>> GaussianFilter<f64, G> for MonteCarlo {
    fn moments(&self, g: &Integrand<f64, G, impl Context>) -> Result<impl Moments<f64, G>, Error> {
        let (sampler, mut random) = (g.sampler()?, Random::new(7));
        let (n, m) = sampler.sizes();
        let (mut dx, mut dy) =
            (DMatrix::zeros(n.value(), self.0), DMatrix::zeros(m.value(), self.0));
        for k in 0..self.0 {
            let z = random.vector(g.dimension());
            let sample = sampler.sample(|i| z[i])?;
            dx.set_column(k, sample.input());
            dy.set_column(k, sample.output());
        }
        let mean = dy.column_mean();
        dy.column_iter_mut().for_each(|mut column| column -= &mean);
        let weighted = dy.transpose() / self.0 as f64;
        sampler.moments(&mean, &(dy * &weighted), &(dx * &weighted))
    }
}

#[test]
fn monte_carlo_integrals_make_a_filter_on_every_form() {
    let problem = Problem::new(1, 2, 1, 4);
    let (expected, expected_likelihood) = problem.filter::<Covariance>(&Kf);
    let (first, _) = problem.filter::<Covariance>(&MonteCarlo(2000));
    each_form!(|F| {
        let (got, log_likelihood) = problem.filter::<F>(&MonteCarlo(2000));
        assert_same(&got[3], &expected[3], 0.1);
        assert_close(&[log_likelihood], &[expected_likelihood], 0.1);
        // The same samples give the same answer, however it is stored.
        assert_same(&got[3], &first[3], 1e-10);
    });
}

#[test]
fn monte_carlo_sees_the_curvature_that_the_tangent_misses() {
    let square = Motion::new(from_fn(|x: &DVector<f64>| x.component_mul(x)), Noise::zero(Dyn(1)));
    let mut belief = belief::<f64, SquareRoot>(&[1.0], &[1.0]);
    MonteCarlo(10_000).predict(&mut belief, &square).unwrap();
    assert_belief(&belief, &[2.0], &[6.0], 0.08);
}

#[test]
fn impossible_integrals_are_refused() {
    struct Broken;
    impl GaussianFilter<f64, Map> for Broken {
        fn moments(
            &self,
            g: &Integrand<f64, Map, impl Context>,
        ) -> Result<impl Moments<f64, Map>, Error> {
            g.sampler()?.moments(&dvector![0.0], &dmatrix![-1.0], &dmatrix![0.0])
        }
    }
    let mut belief = belief::<f64, Covariance>(&[0.0], &[1.0]);
    assert_says(
        Broken.predict(&mut belief, &motion(&[1.0], &[1.0])),
        &["covariance integral", "semidefinite"],
    );
}

#[test]
fn integrals_that_leave_the_posterior_indefinite_are_refused() {
    /// With a variance of 1, a cross-covariance of 2 needs `S + R` to be at least 4.
    struct Overlapping;
    impl GaussianFilter<f64, Map> for Overlapping {
        fn moments(
            &self,
            g: &Integrand<f64, Map, impl Context>,
        ) -> Result<impl Moments<f64, Map>, Error> {
            g.sampler()?.moments(&dvector![0.0], &dmatrix![1.0], &dmatrix![2.0])
        }
    }
    each_form!(|F| {
        let mut belief = belief::<f64, F>(&[0.0], &[1.0]);
        let refused = Overlapping.update(&mut belief, &sensor(&[1.0], &[2.9]), &[5.0]);
        assert_says(refused, &["these integrals", "semidefinite"]);
        Overlapping.update(&mut belief, &sensor(&[1.0], &[4.0]), &[5.0]).unwrap();
        assert_belief(&belief, &[2.0], &[0.2], 1e-14);
    });
}

#[test]
fn a_filter_that_holds_another_passes_on_its_wrappers() {
    struct Holding<A>(A);
    impl<A: GaussianFilter<f64, Map>> GaussianFilter<f64, Map> for Holding<A> {
        fn moments(
            &self,
            g: &Integrand<f64, Map, impl Context>,
        ) -> Result<impl Moments<f64, Map>, Error> {
            self.0.moments(g)
        }

        fn wrappers(&self) -> impl kalmanac::Wrappers {
            self.0.wrappers()
        }
    }
    let filter = Holding(Gated::new(Kf, 0.999).unwrap());
    let (mut belief, sensor) = (belief::<f64, Covariance>(&[0.0], &[1.0]), sensor(&[1.0], &[1.0]));
    assert!(filter.update(&mut belief, &sensor, &[50.0]).unwrap().is_rejected());
    assert!(filter.update_on(&mut belief, [0], &sensor, &[50.0]).unwrap().is_rejected());
    assert!(!filter.update(&mut belief, &sensor, &[2.0]).unwrap().is_rejected());
    assert_belief(&belief, &[1.0], &[0.5], 1e-15);
}
