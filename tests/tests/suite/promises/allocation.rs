//! Steps do not allocate, as a counting allocator sees it.

use kalmanac::prelude::*;
use kalmanac_tests::*;

use crate::models::autodiff::{Radar, model};

pub fn allocations(task: impl FnOnce()) -> u64 {
    allocation_counter::measure(task).count_total
}

#[test]
fn the_counter_counts() {
    assert_eq!(allocations(|| drop(std::hint::black_box(vec![1]))), 1);
}

#[test]
fn fixed_sizes_never_allocate() {
    model!(Swirl: U2 => U2, |x| vector![x[0] + x[1].sin() * 0.1, x[1] * 0.9]);
    each_form!(|F| each_filter!([Ekf, Ukf::default(), GaussHermite::new(3).unwrap()], |filter| {
        let whole_run = || {
            let noise = Noise::from_std_devs([0.1_f32, 0.1]).unwrap();
            let mut belief = Belief::<f32, U2, F>::around(vector![3.0, 1.0], &noise)
                .unwrap()
                .with_angle(1)
                .unwrap();
            filter.predict(&mut belief, &Motion::new(Swirl, noise.scaled(0.5).unwrap())).unwrap();
            let radar = Sensor::new(Radar, noise).with_angle(1).unwrap();
            assert!(
                filter.update(&mut belief, &radar, &[Some(3.0), None]).unwrap().log_likelihood()
                    < 2.0
            );
        };
        assert_eq!(allocations(whole_run), 0);
    }));
}

#[cfg(feature = "every-runner")]
#[test]
fn run_time_sizes_allocate_only_on_the_first_step() {
    use super::large_steps::later_allocations;
    each!(|filter, F| assert_eq!(later_allocations::<F>(&filter, 3, 2), 0));
}

#[test]
fn autodiff_at_run_time_sizes_allocates_only_on_the_first_step() {
    struct Chain;
    impl Differentiable for Chain {
        type Input = Dyn;
        type Output = Dyn;

        fn eval<S: Real>(&self, x: &DVector<S>) -> DVector<S> {
            let mut y = x.clone();
            self.eval_into(x, &mut y);
            y
        }

        fn eval_into<S: Real>(&self, x: &DVector<S>, y: &mut DVector<S>) {
            (0..x.len()).for_each(|i| y[i] = x[i] * 0.9 + x[(i + 1) % x.len()].sin() * 0.1);
        }
    }
    let noise = Noise::from_variances(vec![0.1; 11]).unwrap();
    let motion = Motion::new(Chain, noise.clone());
    each_filter!([Ekf, Ukf::default()], |filter| {
        let mut belief = Gaussian::around(DVector::from_element(11, 0.5), &noise).unwrap();
        filter.predict(&mut belief, &motion).unwrap();
        assert_eq!(allocations(|| filter.predict(&mut belief, &motion).unwrap()), 0);
    });
}

#[test]
fn a_parametric_model_at_run_time_sizes_allocates_only_on_the_first_step() {
    struct Decay;
    impl Parametric for Decay {
        type Input = Dyn;
        type Parameters = Dyn;
        type Output = Dyn;

        fn eval<S: Real>(&self, x: &DVector<S>, rates: &DVector<S>) -> DVector<S> {
            x.zip_map(rates, |x, rate| x * (-rate).exp())
        }

        fn eval_into<S: Real>(&self, x: &DVector<S>, rates: &DVector<S>, y: &mut DVector<S>) {
            (0..x.len()).for_each(|i| y[i] = x[i] * (-rates[i]).exp());
        }
    }
    let noise = Noise::from_variances(vec![0.01; 3]).unwrap();
    let known = Motion::new(Decay.with_parameters(vec![0.1; 3]), noise.clone());
    let random = Motion::new(Decay.with_noise(noise.clone()), noise.clone());
    each_filter!([Ekf, Ukf::default()], |filter| {
        let mut belief = Gaussian::around(DVector::from_element(3, 0.5), &noise).unwrap();
        let mut step = || {
            filter.predict(&mut belief, &known).unwrap();
            filter.predict(&mut belief, &random).unwrap();
        };
        step();
        assert_eq!(allocations(step), 0);
    });
    let mut belief = Gaussian::around(DVector::from_element(3, 0.5), &noise).unwrap();
    let grid = GaussHermite::new(3).unwrap();
    grid.predict(&mut belief, &known).unwrap();
    grid.predict(&mut belief, &random).unwrap();
    // The mean of a log-normal factor is that of half its variance.
    assert_close(belief.mean().as_slice(), &[0.5 * (-0.1_f64 + 0.005).exp(); 3], 1e-7);
}

/// Every fallback at once, from a singular prior: exact, precise and repeated readings, with gaps.
fn hard_steps<T: Float, const N: usize, const M: usize, F: Form>(
    filter: &(
         impl GaussianFilter<T, LinearMap<T, Const<N>, Const<N>>>
         + GaussianFilter<T, LinearMap<T, Const<M>, Const<N>>>
     ),
) -> usize {
    let uneven = |i: usize, j: usize| T::of(((i * 7 + j * j * 3 + i * j) % 11) as f64 / 11.0 - 0.4);
    let root = SMatrix::<T, N, N>::from_fn(|i, j| if j + 1 < N { uneven(i, j) } else { T::zero() });
    let f = SMatrix::<T, N, N>::from_fn(|i, j| uneven(j, i) / T::of(N as f64));
    let motion =
        Motion::linear(f, Noise::from_factor(root.fixed_columns::<1>(0).into_owned()).unwrap());
    let mut taken = 0;
    for (variance, gap) in [(0.0, 1.0), (1e-12, 1.0), (1e-5, 1e-4), (1e-9, 0.0)] {
        let h = SMatrix::<T, M, N>::from_fn(|i, j| uneven(1, j) + uneven(i + 2, j) * T::of(gap));
        let noise = SMatrix::<T, M, M>::from_fn(|i, j| T::of(variance * (1.0 + f64::from(i == j))));
        let sensor = Sensor::linear(h, Noise::new(noise).unwrap()).unwrap();
        let mut belief = Belief::<T, _, F>::new(SVector::zeros(), root * root.transpose()).unwrap();
        for first in [0, 1] {
            let reading: [_; M] = std::array::from_fn(|i| (i >= first).then(|| T::of(i as f64)));
            taken += usize::from(filter.update(&mut belief, &sensor, &reading).is_ok());
            filter.predict(&mut belief, motion.as_ref().unwrap()).unwrap();
        }
    }
    taken
}

#[test]
fn the_rare_paths_allocate_nothing_at_fixed_sizes() {
    each_form!([kalmanac::Covariance, SquareRoot], |F| {
        let steps = || {
            assert!(hard_steps::<f64, 7, 2, F>(&Kf) >= 6);
            assert!(hard_steps::<f64, 7, 2, F>(&Ukf::default()) >= 4);
            assert!(hard_steps::<f32, 2, 7, F>(&Kf) >= 1);
        };
        assert_eq!(allocations(steps), 0);
    });
}

#[test]
fn sixty_fixed_states_fit_a_threads_stack() {
    const N: usize = 60;
    let identity = SMatrix::<f64, N, N>::identity;
    let run = move || {
        let mut belief = Box::new(Gaussian::new(SVector::zeros(), identity())?);
        let motion = Box::new(Motion::linear(identity(), Noise::from_variances([1.0; N])?)?);
        let sensor =
            Sensor::linear(SMatrix::<f64, 3, N>::identity(), Noise::from_variances([2.0; 3])?)?;
        let step = move || {
            Kf.predict(&mut belief, &motion).unwrap();
            Kf.update(&mut belief, &sensor, &[1.0; 3]).unwrap();
            belief.mean()[0]
        };
        Ok::<_, Error>(
            std::thread::Builder::new().stack_size(2 << 20).spawn(step).unwrap().join().unwrap(),
        )
    };
    let maker = std::thread::Builder::new().stack_size(16 << 20).spawn(run).unwrap();
    assert_eq!(maker.join().unwrap(), Ok(0.5));
}
