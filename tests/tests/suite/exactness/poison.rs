//! Poisoned input, and the paths that a release build takes with it.

use kalmanac::Covariance;
use kalmanac::bank::Bank;
use kalmanac::prelude::*;
use kalmanac_core::backend::BeliefParts;
use kalmanac_tests::*;

/// Mostly plausible input, with every kind of poison mixed in.
pub struct Abuse(pub Random);

impl Abuse {
    pub fn number(&mut self) -> f64 {
        const POISON: [f64; 12] = [
            f64::NAN,
            f64::INFINITY,
            -f64::INFINITY,
            f64::MAX,
            -1e300,
            1e154,
            1e19,
            1e-154,
            5e-324,
            1e-40,
            0.0,
            0.0,
        ];
        POISON.get(self.0.below(70)).copied().unwrap_or_else(|| self.0.normal())
    }

    fn size(&mut self, right: usize) -> usize {
        if self.0.below(25) == 0 { self.0.below(4) } else { right }
    }

    fn matrix<T: Float>(&mut self, rows: usize, columns: usize) -> DMatrix<T> {
        DMatrix::from_fn(self.size(rows), self.size(columns), |_, _| T::of(self.number()))
    }

    pub fn vector<T: Float>(&mut self, size: usize) -> DVector<T> {
        DVector::from_fn(self.size(size), |_, _| T::of(self.number()))
    }

    pub fn noise<T: Float>(&mut self, size: usize) -> Result<Noise<T, Dyn>, Error> {
        match self.0.below(8) {
            0 => Noise::new(self.matrix(size, size)),
            1 | 2 => Noise::from_std_devs(self.vector::<T>(size).abs()),
            _ => Noise::from_factor(self.matrix(size, size))?.scaled(T::of(self.number().abs())),
        }
    }

    fn map<T: Float>(&mut self, rows: usize, columns: usize) -> Result<Map<T>, Error> {
        LinearMap::new(self.matrix(rows, columns))?.with_offset(self.vector(rows))
    }

    pub fn step<T: Float>(
        &mut self,
        n: usize,
    ) -> Result<(LinearMotion<T, Dyn>, LinearSensor<T, Dyn, Dyn>, Vec<Option<T>>), Error> {
        let m = self.0.below(3);
        let sensor = Sensor::new(self.map(m, n)?, self.noise(m)?);
        let sensor = if self.0.below(6) == 0 { sensor.with_angle(0)? } else { sensor };
        let reading = self
            .vector::<T>(m)
            .iter()
            .map(|&value| (self.0.below(5) > 0).then_some(value))
            .collect();
        Ok((Motion::new(self.map(n, n)?, self.noise(n)?), sensor, reading))
    }

    /// Tries `make` until it gives something valid.
    pub fn valid<R>(&mut self, make: impl Fn(&mut Self) -> Result<R, Error>) -> R {
        std::iter::repeat_with(|| make(self)).find_map(Result::ok).unwrap()
    }
}

/// Returns how many steps failed and how many succeeded.
pub fn abuse<T: Float, F: Form>(filter: &impl AnyFilter<T>) -> [usize; 2] {
    let (mut abuse, mut counts) = (Abuse(Random::new(1)), [0; 2]);
    for round in 0..60 {
        let n = 1 + round % 3;
        let mut belief = abuse
            .valid(|abuse| Belief::<T, Dyn, F>::around(abuse.vector::<T>(n), &abuse.noise(n)?));
        for half in 0..8 {
            let ((motion, sensor, reading), before) =
                (abuse.valid(|abuse| abuse.step(n)), belief.clone());
            let outcome = if half % 2 == 0 {
                filter.predict(&mut belief, &motion)
            } else {
                filter.update(&mut belief, &sensor, &reading).map(drop)
            };
            counts[usize::from(outcome.is_ok())] += 1;
            assert!(outcome.is_ok() || belief == before, "{outcome:?}");
            assert!(
                belief.mean().iter().chain(belief.uncertainty().iter()).all(|x| x.is_finite()),
                "round {round}: {belief:?}"
            );
        }
    }
    counts
}

/// A release build pads these to fixed sizes.
#[test]
fn no_input_spoils_a_belief_of_a_small_run_time_size() {
    for counts in [abuse::<f64, Covariance>(&Kf), abuse::<f32, Covariance>(&Kf)] {
        assert!(counts.iter().all(|&count| count > 20), "{counts:?}");
    }
}

/// Fixed sizes take the inlined path in a release build, and a bank takes its lanes.
#[test]
fn fixed_sizes_and_lanes_fail_just_where_run_time_sizes_do() {
    let (mut abuse, mut failures) = (Abuse(Random::new(3)), 0);
    for _ in 0..400 {
        let mut draw = |_, _| abuse.number();
        let (f, h, y) = (
            Matrix4::from_fn(&mut draw),
            SMatrix::<f64, 2, 4>::from_fn(&mut draw),
            Vector2::from_fn(&mut draw),
        );
        let (Ok(motion), Ok(sensor)) = (
            Motion::linear(f, Noise::from_variances([1.0; 4]).unwrap()),
            Sensor::linear(h, Noise::from_variances([1.0; 2]).unwrap()),
        ) else {
            continue;
        };
        let (mut belief, mut bank) =
            (Gaussian::new(Vector4::repeat(1.0), Matrix4::identity()).unwrap(), Bank::new());
        let (id, before) = (bank.insert(&belief).unwrap(), belief.clone());
        let mut wide = Gaussian::new(DVector::repeat(4, 1.0), DMatrix::identity(4, 4)).unwrap();
        let expected = Kf
            .predict(
                &mut wide,
                &Motion::linear(plain(&f), Noise::from_variances(vec![1.0; 4]).unwrap()).unwrap(),
            )
            .err();
        assert_eq!(
            (
                Kf.predict(&mut belief, &motion).err(),
                bank.predict(&motion).pop().map(|(_, error)| error)
            ),
            (expected.clone(), expected.clone())
        );
        assert!(expected.is_none() || (belief == before && bank.belief(id) == Some(before)));

        let (before, lane) = (belief.clone(), bank.belief(id));
        let (alone, banked) =
            (Kf.update(&mut belief, &sensor, &y), bank.update(&sensor, &[y]).unwrap());
        assert!(
            (alone.is_ok() || belief == before) && (banked.is_empty() || bank.belief(id) == lane)
        );
        assert!([belief, bank.belief(id).unwrap()].iter().all(|belief| {
            belief.mean().iter().chain(belief.covariance().iter()).all(|x| x.is_finite())
        }));
        failures += usize::from(expected.is_some() || alone.is_err());
    }
    assert!(failures > 20, "{failures}");
}

#[test]
fn a_model_that_overflows_is_an_error_only_where_it_is_read() {
    let before = Gaussian::new(vector![1.0, 1e300, 0.0], Matrix3::identity()).unwrap();
    let rows = matrix![1.0, 0.0, 0.0; 0.0, 1e10, 0.0];
    let sensor = Sensor::linear(rows, Noise::from_variances([1.0; 2]).unwrap()).unwrap();
    let mut belief = before.clone();
    assert_says(Kf.update(&mut belief, &sensor, &[None, Some(2.0)]), &["the model's output"]);
    assert_eq!(belief, before);
    Kf.update(&mut belief, &sensor, &[Some(2.0), None]).unwrap();
    assert_eq!((*belief.mean(), belief.covariance()[0]), (vector![1.5, 1e300, 0.0], 0.5));
}
