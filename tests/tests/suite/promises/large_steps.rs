//! Up to what size a step does not allocate, which depends on the processor.

use kalmanac::prelude::*;
use kalmanac_tests::*;

/// The allocations of the second and third steps, at run-time sizes.
pub fn later_allocations<F: Form>(filter: &impl AnyFilter, n: usize, m: usize) -> u64 {
    let problem = Problem::new(5, n, m, 1);
    let Step { motion, sensor, .. } = &problem.steps[0];
    let (control, input) = (DMatrix::from_element(n, 1, 0.1), dvector![1.0]);
    let partial: Vec<_> = (0..m).map(|i| (i > 0).then_some(1.0)).collect();
    let (mut belief, whole) = (problem.prior.convert::<F>().unwrap(), DVector::zeros(m));
    let mut step = || {
        filter.predict(&mut belief, &motion.controlled(&control, &input).unwrap()).unwrap();
        assert!(filter.update(&mut belief, sensor, &whole).unwrap().log_likelihood().is_finite());
        assert!(filter.update(&mut belief, sensor, &partial).unwrap().nis().is_finite());
    };
    step();
    allocation_counter::measure(|| (0..2).for_each(|_| step())).count_total
}

#[test]
fn no_step_allocates_below_twenty_states() {
    each_form!([kalmanac::Covariance, SquareRoot], |F| {
        assert_eq!(later_allocations::<F>(&Kf, 3, 2), 0);
        assert_eq!(later_allocations::<F>(&Kf, 19, 19), 0);
    });
}

/// Elsewhere faer's products take scratch of their own.
#[cfg(target_arch = "x86_64")]
#[test]
fn with_avx2_no_larger_step_does() {
    if is_x86_feature_detected!("avx2") {
        each_form!([kalmanac::Covariance, SquareRoot], |F| {
            assert_eq!(later_allocations::<F>(&Kf, 100, 50), 0)
        });
    }
}
