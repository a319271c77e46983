//! A gate neither shrinks a fitted variance nor rewards a model for what it rejects.

use kalmanac::fit::{
    Diffuse, Family, Fit, Likelihood, MaximumLikelihood, Parameter, filter_diffuse, gradient,
};
use kalmanac::models::Structural;
use kalmanac::prelude::*;
use kalmanac_tests::*;

type Readings = Vec<Vec<Option<f64>>>;

/// One state that keeps `memory` of itself, read by several like sensors. The parameters are the
/// variances of the process and of a sensor.
struct Shared {
    gate: Gated<Kf>,
    memory: f64,
    sensors: usize,
}

impl Shared {
    fn models<T: Float>(
        &self,
        p: &[T],
    ) -> Result<(LinearMotion<T, Dyn>, LinearSensor<T, Dyn, Dyn>), Error> {
        let ones = DMatrix::from_element(self.sensors, 1, T::one());
        Ok((
            Motion::linear(dmatrix![T::of(self.memory)], Noise::from_variances(vec![p[0]])?)?,
            Sensor::linear(ones, Noise::from_variances(vec![p[1]; self.sensors])?)?,
        ))
    }

    /// With a tenth of the numbers missing.
    fn simulate(&self, truth: [f64; 2], length: usize) -> Readings {
        let ((motion, sensor), mut world) = (self.models(&truth).unwrap(), Simulator::new(1));
        let mut state = dvector![0.0];
        let reading = |_| {
            state = world.step(&state, &motion).unwrap();
            let whole = world.read(&state, &sensor).unwrap();
            whole.iter().map(|&y| (world.uniform() > 0.1).then_some(y)).collect()
        };
        (0..length).map(reading).collect()
    }

    /// The fit of the sensor's variance, with a state that is known to be zero.
    fn fit_sensor(&self, start: f64, readings: &Readings) -> Result<Fit, Error> {
        MaximumLikelihood::new([Parameter::fixed("q", 0.0), Parameter::positive("r", start)])
            .fit(self, [readings])
    }
}

impl Family for Shared {
    type Series = Readings;

    fn likelihood<T: Float>(&self, p: &[T], series: &Readings) -> Result<Likelihood<T>, Error> {
        let (motion, sensor) = self.models(p)?;
        let steps = series.iter().map(|y| (&motion, &sensor, y));
        Likelihood::new(&self.gate, belief::<T, kalmanac::Covariance>(&[0.0], &[0.0]), steps)
    }
}

fn one_sensor(probability: f64) -> Shared {
    Shared { gate: Gated::new(Kf, probability).unwrap(), memory: 0.0, sensors: 1 }
}

/// The sample has the normal's shape, by Box and Muller's transform on an even grid.
#[test]
fn a_gate_leaves_a_variance_whole_and_widens_its_standard_error() {
    let draw = |k: f64| (-2.0 * ((k + 0.5) / 200.0).ln()).sqrt() * (2.399963229728653 * k).cos();
    let sample = DVector::from_fn(200, |k, _| draw(k as f64)).normalize() * 200f64.sqrt();
    let readings = sample.iter().map(|&y| vec![Some(y)]).collect();
    // The variance of the square of a standard normal that passes, by quadrature.
    for (probability, squares) in [(0.99, 1.4199), (0.95, 0.7743)] {
        let fit = one_sensor(probability).fit_sensor(1.0, &readings).unwrap();
        assert_close(&[fit.values()[1]], &[1.0], 0.1);
        let error = fit.values()[1] * (4.0 / (200.0 * probability * squares)).sqrt();
        assert_close(&[fit.standard_errors()[1].unwrap()], &[error], 0.04);
    }
}

#[test]
fn both_variances_under_a_gate_are_those_without_it() {
    let [open, whole] = [1.0 - 1e-12, 0.95].map(|p| Gated::new(Kf, p).unwrap());
    let apart = Gated::per_component(Kf, 0.95).unwrap();
    for (gate, memory, truth) in [(whole, 0.5, [1.0, 1.0]), (apart, 0.0, [100.0, 1.0])] {
        let family = |gate| Shared { gate, memory, sensors: 3 };
        let readings = family(open).simulate(truth, 120);
        let [expected, got] = [open, gate].map(|gate| {
            let start = truth.map(|variance| Parameter::positive("variance", variance));
            let roughly = Iterations::new(50, 0.1).unwrap();
            MaximumLikelihood::new(start)
                .with_iterations(roughly)
                .fit(&family(gate), [&readings])
                .unwrap()
        });
        assert_eq!(got.convergence().stop, Stop::Converged);
        for i in 0..2 {
            let gap = (got.values()[i] - expected.values()[i]).abs();
            assert!(gap < got.standard_errors()[i].unwrap(), "{got}\n{expected}");
        }
    }
}

#[test]
fn a_run_that_rejects_most_of_its_readings_has_no_score() {
    let family = one_sensor(0.999);
    let (still, gauge) = family.models(&[0.0, 1.0]).unwrap();
    let prior = || belief::<f64, kalmanac::Covariance>(&[0.0], &[0.0]);
    for (passed, rejected, is_refused) in
        [(0, 1, false), (1, 2, false), (9, 9, false), (0, 3, true), (9, 10, true), (0, 40, true)]
    {
        let runs = [(Some(1.0), passed), (None, 20), (Some(1e3), rejected)];
        let readings = runs.map(|(y, count)| vec![vec![y]; count]).concat();
        let steps = || readings.iter().map(|y| (&still, &gauge, y));
        let errors = [
            log_likelihood(&family.gate, prior(), steps()).err(),
            filter_series(&family.gate, prior(), steps()).err().map(Error::from),
            filter_stream(&family.gate, prior(), steps()).find_map(Result::err),
            smooth_iterated(&family.gate, prior(), steps(), Iterations::default()).err(),
            family.likelihood(&[0.0, 1.0], &readings).err(),
            gradient(&family, &[1.0, 1.0], [&readings]).err(),
        ];
        let expected = Error::MostlyRejected { rejected, read: passed + rejected };
        assert_eq!(errors, [(); 6].map(|()| is_refused.then(|| expected.clone())));

        let mut own = Likelihood::default();
        readings
            .iter()
            .for_each(|y| own.add(&family.gate.update(&mut prior(), &gauge, y).unwrap()));
        assert_eq!(own.log() == f64::NEG_INFINITY, is_refused);
    }
}

#[test]
fn a_gated_fit_ignores_an_outlier_whose_square_overflows() {
    let (family, mut readings) = (one_sensor(0.999), [[Some(1.0)], [Some(-1.0)]].repeat(10));
    let [near, far] = [1e3, 1e200].map(|outlier| {
        readings[0] = [Some(outlier)];
        family.fit_sensor(1e-6, &readings.iter().map(Vec::from).collect()).unwrap()
    });
    assert_close(far.values(), near.values(), 1e-5);
}

#[test]
fn a_likelihood_that_overflows_is_never_nan() {
    let model = Structural::regression(&[0.9, 0.03]).unwrap();
    let (drift, gauge) = (model.motion().unwrap(), model.sensor(1.0, &[2.0, 0.0]).unwrap());
    let steps = [1e160, 2.0, 0.5].map(|y| (&drift, &gauge, y));
    let run = filter_diffuse(Diffuse::<f64, Dyn>::unknown(Dyn(2)).unwrap(), steps);
    assert_says(run, &["log-likelihood", "too far off"]);

    // Making these independent overflows, and the infinity then meets a zero.
    let noise = [1.0, 0.9, 0.0, 0.9, 1.0, 0.0, 0.0, 0.0, 1.0];
    let (gauge, mut known) = (sensor(&[1.0; 3], &noise), belief::<f64, SquareRoot>(&[0.0], &[0.0]));
    let innovation = one_sensor(0.99).gate.update(&mut known, &gauge, &[1e308, -1e308, 0.0]);
    let (innovation, mut tuning) = (innovation.unwrap(), Tuning::new());
    assert_eq!(innovation.log_likelihood(), f64::NEG_INFINITY);
    (0..2).for_each(|_| tuning.add_innovation(&innovation).unwrap());
    assert!(!format!("{:?}", (innovation.whitened(), tuning.report())).contains("NaN"));
}
