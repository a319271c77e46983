//! A model whose size is known only at run time, fitted and then smoothed.

use kalmanac::fit::{Family, Likelihood, MaximumLikelihood, Parameter};
use kalmanac::prelude::*;

/// A ring of tanks, each leaking into the next. Every tank has a gauge.
struct Tanks {
    count: usize,
}

type Models<T> = (LinearMotion<T, Dyn>, LinearSensor<T, Dyn, Dyn>, Gaussian<T, Dyn>);

impl Tanks {
    fn models<T: Float>(&self, p: &[T]) -> Result<Models<T>, Error> {
        let n = self.count;
        let flow = DMatrix::from_fn(n, n, |i, j| {
            if i == j {
                p[0]
            } else if i == (j + 1) % n {
                (T::of(1.0) - p[0]) * T::of(0.5)
            } else {
                T::zero()
            }
        });
        Ok((
            Motion::linear(flow, Noise::from_variances(vec![p[1]; n])?)?,
            Sensor::linear(DMatrix::identity(n, n), Noise::from_variances(vec![T::of(0.5); n])?)?,
            Gaussian::new(DVector::zeros(n), DMatrix::identity(n, n))?,
        ))
    }
}

impl Family for Tanks {
    type Series = Vec<DVector<f64>>;

    fn likelihood<T: Float>(&self, p: &[T], series: &Self::Series) -> Result<Likelihood<T>, Error> {
        let (motion, sensor, prior) = self.models(p)?;
        Likelihood::new(&Kf, prior, series.iter().map(|y| (&motion, &sensor, y)))
    }
}

#[test]
fn fits_then_smooths() -> Result<(), Error> {
    let tanks = Tanks { count: 3 };
    let (motion, sensor, prior) = tanks.models(&[0.8, 0.2])?;
    let mut world = Simulator::new(2);
    let (mut truth, mut series) = (vec![world.draw(&prior)?], Vec::new());
    for k in 0..80 {
        truth.push(world.step(&truth[k], &motion)?);
        series.push(world.read(&truth[k + 1], &sensor)?);
    }

    let fit = MaximumLikelihood::new([
        Parameter::bounded("kept", 0.5, 0.0, 1.0),
        Parameter::positive("variance", 1.0),
    ])
    .fit(&tanks, [&series])?;
    assert_eq!(fit.convergence().stop, Stop::Converged);
    assert!((fit.value("kept").unwrap() - 0.8).abs() < 0.15, "{fit}");

    let (motion, sensor, prior) = tanks.models(fit.values())?;
    let smoothed = filter_series(&Kf, prior, series.iter().map(|y| (&motion, &sensor, y)))?
        .trajectory()
        .smooth()?;
    let smoothed_error: f64 =
        (1..=80).map(|k| (smoothed[k].mean() - &truth[k]).norm_squared()).sum();
    let raw_error: f64 = (1..=80).map(|k| (&series[k - 1] - &truth[k]).norm_squared()).sum();
    assert!(smoothed_error < 0.5 * raw_error);
    Ok(())
}
