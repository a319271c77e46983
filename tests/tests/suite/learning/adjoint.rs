//! The adjoint of a linear model gives the gradient that dual numbers do, in few passes.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use kalmanac::fit::{Diffuse, Family, Likelihood, gradient};
use kalmanac::models::{Arima, Structural};
use kalmanac::prelude::*;
use kalmanac_tests::*;

type Rows = Vec<[Option<f64>; 2]>;

/// Three states and two readings, with a parameter in each matrix, offset and noise and in the prior.
/// The sensor changes from step to step.
struct Everywhere {
    unknown: &'static [usize],
    /// Whether it hides the model from the adjoint: behind a wrapper, or a step that does nothing.
    by_duals: bool,
}

impl Family for Everywhere {
    type Series = Rows;

    fn likelihood<T: Float>(&self, p: &[T], rows: &Rows) -> Result<Likelihood<T>, Error> {
        let (o, c) = (T::zero(), T::of);
        let f = dmatrix![p[0], c(0.3), o; o, c(1.0), p[1]; p[2], o, c(0.5)];
        let q = Noise::new(dmatrix![p[3], p[4], o; p[4], c(1.0), o; o, o, p[5]])?;
        let motion = Motion::new(LinearMap::new(f)?.with_offset(dvector![p[6], o, c(0.1)])?, q);
        let r = Noise::new(dmatrix![p[7], p[8]; p[8], c(0.7)])?;
        let sensor = |k: usize| {
            let h = dmatrix![c(1.0), p[9] * c(k as f64).cos(), o; o, c(1.0), p[10]];
            Ok(Sensor::new(LinearMap::new(h)?.with_offset(dvector![o, p[11]])?, r.clone()))
        };
        let sensors = (0..rows.len()).map(sensor).collect::<Result<Vec<_>, Error>>()?;
        let steps = sensors.iter().zip(rows).map(|(sensor, y)| (&motion, sensor, y.to_vec()));
        let covariance = dmatrix![p[13], o, p[14]; o, c(2.0), o; p[14], o, c(1.5)];
        let prior = Gaussian::new(dvector![p[12], c(1.0), p[0]], covariance)?;
        match (self.unknown, self.by_duals) {
            ([], false) => Likelihood::new(&Kf, prior, steps),
            ([], true) => Likelihood::new(&Sequential::new(Kf), prior, steps),
            (unknown, by_duals) => {
                let mut start = Diffuse::partly(prior, unknown.iter().copied())?;
                if by_duals {
                    start
                        .predict(&Motion::linear(DMatrix::identity(3, 3), Noise::zero(Dyn(3)))?)?;
                }
                Likelihood::diffuse(start, steps)
            }
        }
    }
}

#[test]
fn every_entry_has_the_slope_that_dual_numbers_give() {
    let mut random = Random::new(1);
    let mut series = |len: usize| {
        let mut read = |k: usize, gap: usize| Some(random.normal() + 3.0).filter(|_| k % gap != 1);
        Rows::from_iter((0..len).map(|k| [read(k, 3), read(k, 4)]))
    };
    let (all, at) = (
        [series(17), series(6)],
        [0.8, 0.4, -0.3, 0.9, 0.2, 0.5, 0.3, 1.1, -0.25, 0.6, -0.7, 0.4, -1.0, 1.2, 0.3],
    );
    for unknown in [&[][..], &[1], &[0, 1, 2]] {
        let [ours, duals] = [false, true]
            .map(|by_duals| gradient(&Everywhere { unknown, by_duals }, &at, &all).unwrap());
        assert_close(&[ours.0.log()], &[duals.0.log()], 1e-13);
        assert_eq!(ours.0.readings(), duals.0.readings());
        assert_close(&ours.1, &duals.1, 1e-11);
    }
}

/// A level, a slope, a season and an ARMA(1, 1), each with a variance. It counts its runs.
struct Stacked(AtomicUsize);

impl Family for Stacked {
    type Series = Vec<f64>;

    fn likelihood<T: Float>(&self, p: &[T], series: &Vec<f64>) -> Result<Likelihood<T>, Error> {
        self.0.fetch_add(1, Relaxed);
        let arma = Structural::arima(Arima { ar: &p[4..5], differences: 0, ma: &p[5..6] }, p[3])?;
        let model = Structural::trend(p[0], p[1])?
            .stack(Structural::seasonal(4.0, &[p[2]; 2])?)
            .stack(arma);
        let ((motion, sensor), (known, unknown)) =
            (model.models::<Dyn>(p[6])?, model.prior::<Dyn>()?);
        Likelihood::diffuse(
            Diffuse::partly(known, unknown)?,
            series.iter().map(|y| (&motion, &sensor, y)),
        )
    }
}

#[test]
fn variances_of_zero_take_no_limit() {
    let (family, mut random) = (Stacked(AtomicUsize::new(0)), Random::new(2));
    let series = Vec::from_iter((0..30).map(|k| f64::from(k) * 0.3 + random.normal()));
    let at = [0.2, 0.0, 0.0, 0.5, 0.6, 0.3, 0.0];
    let (_, slopes) = gradient(&family, &at, [&series]).unwrap();
    // Two passes to make the model, and four differences to check them.
    assert_eq!(family.0.load(Relaxed), 6);

    for (i, slope) in slopes.into_iter().enumerate() {
        let log = |step: f64| {
            let mut moved = at;
            moved[i] += step;
            family.likelihood(&moved, &series).unwrap().log()
        };
        let step = 1e-7;
        let difference = (4.0 * log(step) - log(2.0 * step) - 3.0 * log(0.0)) / (2.0 * step);
        assert!(
            (slope - difference).abs() < 1e-5 * (1.0 + slope.abs()),
            "{i}: {slope} for {difference}"
        );
    }
}

/// An AR(1) in noise. Any further states are certain and zero, and would grow if they were not.
struct Dormant(usize);

impl Family for Dormant {
    type Series = Vec<f64>;

    fn likelihood<T: Float>(&self, p: &[T], series: &Vec<f64>) -> Result<Likelihood<T>, Error> {
        let (n, o, c) = (self.0, T::zero(), T::of);
        let diagonal = |first: T, rest: T| {
            DMatrix::from_diagonal(&DVector::from_fn(n, |i, _| if i == 0 { first } else { rest }))
        };
        let motion = Motion::linear(diagonal(p[0], c(30.0)), Noise::new(diagonal(p[1], o))?)?;
        let sensor =
            Sensor::linear(DMatrix::repeat(1, n, c(1.0)), Noise::from_variances(vec![p[2]])?)?;
        let prior = Gaussian::new(DVector::repeat(n, o), diagonal(c(1.0), o))?;
        Likelihood::new(&Kf, prior, series.iter().map(|&y| (&motion, &sensor, vec![y])))
    }
}

#[test]
fn an_adjoint_that_overflows_leaves_the_gradient_to_dual_numbers() {
    let series = Vec::from_iter(Random::new(3).vector(150).iter().copied());
    let [alone, beside] = [1, 4].map(|n| gradient(&Dormant(n), &[0.5, 0.3, 0.8], [&series]));
    assert_close(&beside.unwrap().1, &alone.unwrap().1, 1e-11);
}
