//! The smoother of interacting modes, against every sequence of modes.

use kalmanac::Covariance;
use kalmanac::imm::ImmTrajectory;
use kalmanac::prelude::*;
use kalmanac_tests::*;

/// A series, whose own motions give way to those of the modes.
#[derive(Clone)]
struct Switching {
    problem: Problem,
    modes: Vec<LinearMotion<f64, Dyn>>,
    switches: DMatrix<f64>,
    start: DVector<f64>,
}

/// A state's mean and covariance, and the probability of each mode.
type Moments = (DVector<f64>, DMatrix<f64>, DVector<f64>);

impl Switching {
    /// Two states and two or three modes, with gaps, partial readings and switches that cannot
    /// happen. If `singular`, the noise has rank one and the first component is read exactly.
    fn random(seed: u64, singular: bool) -> Self {
        let (mut random, count) = (Random::new(seed), 2 + seed as usize % 2);
        let mut problem = Problem::new(seed, 2, 2, 7 - count);
        let modes: Vec<_> = (0..count)
            .map(|mode| {
                let root = random.matrix(2, 2 - usize::from(singular)) * [0.1, 3.0, 0.6][mode];
                let transition = problem.steps[mode].motion.function().clone();
                Motion::new(transition, Noise::from_factor(root).unwrap())
            })
            .collect();
        let mut switches =
            DMatrix::from_fn(
                count,
                count,
                |i, j| {
                    if i == j { 20.0 } else { random.below(4) as f64 }
                },
            );
        switches.row_iter_mut().for_each(|mut row| row /= row.sum());

        let mut world = Simulator::new(seed);
        let (mut state, mut mode) = (world.draw(&problem.prior).unwrap(), 0);
        for step in &mut problem.steps {
            let other = random.below(3 * count);
            if other < count && switches[(mode, other)] > 0.0 {
                mode = other;
            }
            if singular {
                *step.sensor.noise_mut() = Noise::from_variances(vec![0.0, 1.0]).unwrap();
            }
            state = world.step(&state, &modes[mode]).unwrap();
            let (truth, gap) = (world.read(&state, &step.sensor).unwrap(), random.below(4) == 0);
            step.reading =
                (0..2).map(|i| step.reading[i].filter(|_| !gap).map(|_| truth[i])).collect();
        }
        let start =
            DVector::from_fn(
                count,
                |i, _| if i == 0 { 1.0 - 0.1 * (count - 1) as f64 } else { 0.1 },
            );
        Self { problem, modes, switches, start }
    }

    fn record<T: Float, F: Form>(&self, prior: &Belief<T, Dyn, F>) -> ImmTrajectory<T, Dyn, F> {
        let map = |map: &Map| {
            let slope = LinearMap::new(map.matrix().map(T::of)).unwrap();
            slope.with_offset(map.offset().map(T::of)).unwrap()
        };
        let noise =
            |noise: &Noise<f64, Dyn>| Noise::from_factor(noise.factor().map(T::of)).unwrap();
        let imm = Imm::new(prior, &self.switches.map(T::of), self.start.map(T::of)).unwrap();
        let mut record = ImmTrajectory::new(imm);
        for (_, sensor, reading) in self.problem.series() {
            let motion = |mode: &LinearMotion<f64, Dyn>| {
                Motion::new(map(mode.function()), noise(mode.noise()))
            };
            record.predict(|mode, track| track.predict(&Kf, &motion(&self.modes[mode]))).unwrap();
            let sensor = Sensor::new(map(sensor.function()), noise(sensor.noise()));
            let reading: Vec<_> = reading.iter().map(|y| y.map(T::of)).collect();
            record.current_mut().update(|_, belief| Kf.update(belief, &sensor, &reading)).unwrap();
        }
        record
    }

    fn smooth<F: Form>(&self) -> Vec<Moments> {
        moments(&self.record(&self.problem.prior.convert::<F>().unwrap()).smooth().unwrap())
    }

    /// The right answer: one dense Gaussian for each sequence of modes.
    fn enumerate(&self) -> Vec<Moments> {
        let (count, last, n) =
            (self.modes.len(), self.problem.steps.len(), self.problem.prior.mean().len());
        let mut paths = Vec::new();
        for code in 0..count.pow(last as u32) {
            let path: Vec<_> = (0..last).map(|k| code / count.pow(k as u32) % count).collect();
            let first = self.start.dot(&self.switches.column(path[0]));
            let chance = path
                .windows(2)
                .fold(first, |chance, pair| chance * self.switches[(pair[0], pair[1])]);
            if chance > 0.0 {
                let mut problem = self.problem.clone();
                problem
                    .steps
                    .iter_mut()
                    .zip(&path)
                    .for_each(|(step, &mode)| step.motion = self.modes[mode].clone());
                let (mean, covariance, log_likelihood) = problem.dense(last);
                paths.push((chance * log_likelihood.exp(), mean, covariance, path));
            }
        }
        let total: f64 = paths.iter().map(|path| path.0).sum();
        let centre: DVector<f64> = paths.iter().map(|path| &path.1 * (path.0 / total)).sum();
        let at = |k: usize| {
            let (mut spread, mut chances) = (DMatrix::zeros(n, n), DVector::zeros(count));
            for (weight, mean, covariance, path) in &paths {
                let offset = (mean - &centre).rows(n * k, n).into_owned();
                spread += (covariance.view((n * k, n * k), (n, n)) + &offset * offset.transpose())
                    * (weight / total);
                if k > 0 {
                    chances[path[k - 1]] += weight / total;
                } else {
                    let origins = self.start.component_mul(&self.switches.column(path[0]));
                    chances += &origins * (weight / total / origins.sum());
                }
            }
            (centre.rows(n * k, n).into_owned(), spread, chances)
        };
        (0..=last).map(at).collect()
    }
}

fn moments<T: Float, F: Form>(run: &[Imm<T, Dyn, F>]) -> Vec<Moments> {
    let of = |imm: &Imm<T, Dyn, F>| {
        let (belief, chances) = (imm.belief().unwrap(), DVector::from(imm.probabilities()));
        (belief.mean().map(T::to_f64), plain(&belief.covariance()), chances.map(T::to_f64))
    };
    run.iter().map(of).collect()
}

/// The worst errors: of a mean in standard deviations, of the log of one, and of a probability.
fn errors(got: &[Moments], right: &[Moments]) -> Vector3<f64> {
    let at = |(got, right): (&Moments, &Moments)| {
        let std_devs = |moments: &Moments| {
            moments.1.diagonal().map(|variance| (variance.abs() + 1e-12).sqrt())
        };
        let mean = (&got.0 - &right.0).component_div(&std_devs(right));
        let width = std_devs(got).component_div(&std_devs(right)).map(f64::ln);
        vector![mean.amax(), width.amax(), (&got.2 - &right.2).amax()]
    };
    got.iter().zip(right).map(at).fold(Vector3::zeros(), |most, next| most.sup(&next))
}

/// A walk that is nearly still, or jumps.
fn jumpy(readings: &[Option<f64>]) -> Switching {
    let modes = vec![motion(&[1.0], &[0.01]), motion(&[1.0], &[25.0])];
    let step =
        |&y| Step { motion: modes[0].clone(), sensor: sensor(&[1.0], &[0.1]), reading: vec![y] };
    let problem =
        Problem { prior: belief(&[0.0], &[1.0]), steps: readings.iter().map(step).collect() };
    Switching {
        problem,
        modes,
        switches: dmatrix![0.95, 0.05; 0.2, 0.8],
        start: dvector![0.9, 0.1],
    }
}

#[test]
fn a_jump_somewhere_in_a_gap_is_spread_across_it() {
    let right = jumpy(&[None, None, None, Some(5.0)]).enumerate();
    let means: Vec<_> = right.iter().map(|moments| moments.0[0]).collect();
    assert_close(&means, &[0.1179, 1.1963, 2.1857, 3.318, 4.9882], 2e-5);

    for (gap, size) in [(3, 5.0), (3, 2.0), (1, -9.0), (6, 4.0), (6, 12.0)] {
        let case = jumpy(&[vec![None; gap], vec![Some(size)]].concat());
        let right = case.enumerate();
        all_forms!(|F| {
            let smoothed = case.smooth::<F>();
            assert!(smoothed.iter().all(|moments| (0.0..=1.0).contains(&(moments.0[0] / size))));
            assert!(errors(&smoothed, &right)[0] < 1.0, "{}", errors(&smoothed, &right));
        });
    }
}

#[test]
fn a_gap_at_the_end_changes_nothing() {
    let readings = [Some(0.3), Some(4.0), None, None, None];
    let filtered = |k: usize| {
        let case = jumpy(&readings[..k]);
        case.record(&case.problem.prior).current().clone()
    };
    let right = moments(&[2, 3, 4, 5].map(filtered));
    all_forms!(|F| assert!(errors(&jumpy(&readings).smooth::<F>()[2..], &right).max() < 1e-12));
}

#[test]
fn random_modes_stay_near_the_sum_over_every_sequence_in_every_form() {
    let mut total = Vector3::zeros();
    for (seed, singular) in (0..12).map(|seed| (seed, seed % 4 > 1)) {
        let case = Switching::random(seed, singular);
        let (smoothed, right) = (case.smooth::<SquareRoot>(), case.enumerate());
        assert!(errors(&smoothed, &right)[0] < 1.0);
        total += errors(&smoothed, &right);
        assert!(errors(&case.smooth::<Covariance>(), &smoothed).max() < 1e-5);
        if !singular {
            let error = errors(&case.smooth::<Information>(), &smoothed).max();
            assert!(error < 1e-9, "seed {seed}: {error:e}");
            let prior = &case.problem.prior;
            let single =
                belief::<f32, SquareRoot>(prior.mean().as_slice(), prior.covariance().as_slice());
            assert!(
                errors(&moments(&case.record(&single).smooth().unwrap()), &smoothed).max() < 1e-3
            );
        }
    }
    assert!(total.max() / 12.0 < 0.2, "{total}");
}

/// An ARMA(1, 1) in Harvey's form, read exactly: its predictions soon have rank one.
fn arma(steps: usize) -> Problem {
    let noise = Noise::from_factor(dmatrix![1.0; 0.6]).unwrap();
    let motion = Motion::linear(dmatrix![0.5, 1.0; 0.0, 0.0], noise).unwrap();
    let step = |k: usize| Step {
        motion: motion.clone(),
        sensor: sensor(&[1.0, 0.0], &[0.0]),
        reading: vec![Some((k * 7919 % 13) as f64 / 4.0 - 1.5)],
    };
    Problem {
        prior: belief(&[0.0; 2], &[1.0, 0.0, 0.0, 1.0]),
        steps: (1..=steps).map(step).collect(),
    }
}

#[test]
fn singular_modes_that_never_switch_or_do_not_differ_are_exact() {
    let problem = arma(12);
    let ((mean, covariance, _), same) = (problem.dense(12), problem.steps[0].motion.clone());
    let other = motion(&[1.0, 0.0, 0.0, 1.0], &[1.0, 0.0, 0.0, 1.0]);
    for (second, switches, start) in [
        (other, DMatrix::identity(2, 2), dvector![1.0, 0.0]),
        (same.clone(), dmatrix![0.9, 0.1; 0.4, 0.6], dvector![0.8, 0.2]),
    ] {
        let case = Switching {
            problem: problem.clone(),
            modes: vec![same.clone(), second],
            switches,
            start,
        };
        each_form!(|F| for (k, got) in case.smooth::<F>().iter().enumerate() {
            assert!((&got.0 - mean.rows(2 * k, 2)).amax() < 1e-9);
            assert!((&got.1 - covariance.view((2 * k, 2 * k), (2, 2))).amax() < 1e-9);
            assert_close(got.2.as_slice(), case.start.as_slice(), 1e-12);
        });
    }
}

/// The walk's modes, with an ARMA beside it in the state, in axes that `turn` mixes and scales.
fn beside(walk: &Switching, arma: &Problem, turn: &DMatrix<f64>) -> Switching {
    let back = turn.clone().try_inverse().unwrap();
    let join = |a: &DMatrix<f64>, b: &DMatrix<f64>| {
        let mut both = a.clone().resize(a.nrows() + b.nrows(), a.ncols() + b.ncols(), 0.0);
        both.view_mut(a.shape(), b.shape()).copy_from(b);
        both
    };
    let Step { motion: shared, sensor: exact, .. } = &arma.steps[0];
    let mode = |own: &LinearMotion<f64, Dyn>| {
        let noise =
            Noise::from_factor(turn * join(&own.noise().factor(), &shared.noise().factor()));
        let transition = turn * join(own.function().matrix(), shared.function().matrix()) * &back;
        Motion::linear(transition, noise.unwrap()).unwrap()
    };
    let step = |(own, other): (&Step, &Step)| {
        let noise = Noise::new(join(&own.sensor.noise().covariance(), &exact.noise().covariance()));
        let slope = join(own.sensor.function().matrix(), exact.function().matrix()) * &back;
        let reading = vec![own.reading[0], other.reading[0]];
        Step {
            motion: mode(&own.motion),
            sensor: Sensor::linear(slope, noise.unwrap()).unwrap(),
            reading,
        }
    };
    let prior = Gaussian::around(DVector::zeros(3), &Noise::from_factor(turn).unwrap()).unwrap();
    let steps = walk.problem.steps.iter().zip(&arma.steps).map(step).collect();
    Switching {
        problem: Problem { prior, steps },
        modes: walk.modes.iter().map(mode).collect(),
        ..walk.clone()
    }
}

#[test]
fn a_singular_model_beside_the_modes_is_exact_and_leaves_them_alone_in_any_axes() {
    let readings: Vec<_> = (0..10).map(|k| (k % 5 > 1).then_some(f64::from(k / 5) * 4.0)).collect();
    let (walk, arma) = (jumpy(&readings), arma(10));
    let (alone, (mean, covariance, _)) = (walk.smooth::<SquareRoot>(), arma.dense(10));
    let turned =
        DMatrix::from_diagonal(&dvector![1e-6, 1.0, 1e6]) * Random::new(1).matrix(3, 3).qr().q();
    for turn in [DMatrix::identity(3, 3), turned] {
        let (case, back) = (beside(&walk, &arma, &turn), turn.try_inverse().unwrap());
        each_form!(
            |F| for (k, (got, alone)) in case.smooth::<F>().iter().zip(&alone).enumerate() {
                let (centre, spread) = (&back * &got.0, &back * &got.1 * back.transpose());
                assert!((centre.rows(1, 2) - mean.rows(2 * k, 2)).amax() < 1e-6);
                assert!(
                    (spread.view((1, 1), (2, 2)) - covariance.view((2 * k, 2 * k), (2, 2))).amax()
                        < 1e-6
                );
                assert!((centre[0] - alone.0[0]).abs().max((spread[0] - alone.1[0]).abs()) < 1e-6);
                assert_close(got.2.as_slice(), alone.2.as_slice(), 1e-6);
            }
        );
    }
}

/// The walk, at a tenth of its size, as the heading of a state in `X`.
fn turning<X: kalmanac::Space, G>(
    prior: Gaussian<f64, X>,
    same: G,
    noise: impl Fn(f64) -> Noise<f64, X::Dim>,
    reading: X::Point<f64>,
) -> Vec<Gaussian<f64, X>>
where
    G: Function<f64, Input = X, Output = X> + Clone,
    Ekf: GaussianFilter<f64, G>,
    X::Point<f64>: kalmanac::Reading<f64, X>,
{
    let modes = [1e-4, 0.25].map(|variance| Motion::new(same.clone(), noise(variance)));
    let mut record =
        ImmTrajectory::new(Imm::new(&prior, &matrix![0.95, 0.05; 0.2, 0.8], [0.9, 0.1]).unwrap());
    (0..4).for_each(|_| record.predict(|mode, track| track.predict(&Ekf, &modes[mode])).unwrap());
    let sensor = Sensor::new(same, noise(1e-3));
    record.current_mut().update(|_, belief| Ekf.update(belief, &sensor, &reading)).unwrap();
    record.smooth().unwrap().iter().map(|imm| imm.belief().unwrap()).collect()
}

#[derive(Clone)]
struct Attitude;

impl Differentiable for Attitude {
    type Input = So3;
    type Output = So3;

    fn eval<S: Real>(&self, x: &UnitQuaternion<S>) -> UnitQuaternion<S> {
        *x
    }
}

#[test]
fn angles_and_rotations_are_smoothed_the_short_way_round() {
    let flat = jumpy(&[None, None, None, Some(5.0)]).smooth::<Covariance>();
    let line = |variance| Noise::from_variances([variance]).unwrap();
    let prior = Gaussian::around(vector![3.0], &line(0.01)).unwrap().with_angle(0).unwrap();
    // The path crosses the cut at π.
    let angles = turning(prior, LinearMap::new(matrix![1.0]).unwrap(), line, vector![3.5]);

    let about_z = |variance: f64| Noise::from_variances([1e-4, 1e-4, variance]).unwrap();
    let yaw = |angle| So3::exp(&vector![0.0, 0.0, angle]);
    let rotations =
        turning(Gaussian::around(yaw(3.0), &about_z(0.01)).unwrap(), Attitude, about_z, yaw(3.5));
    for ((angle, rotation), flat) in angles.iter().zip(&rotations).zip(&flat) {
        let (mean, variance) = (wrap_angle(3.0 + flat.0[0] / 10.0), flat.1[0] / 100.0);
        assert_belief(angle, &[mean], &[variance], 1e-9);
        assert!(rotation.mean().angle_to(&yaw(mean)) < 1e-7);
        assert_close(&[rotation.covariance()[(2, 2)]], &[variance], 1e-7);
    }
}

#[test]
fn modes_with_no_uncertainty_keep_their_states() {
    let mut case = jumpy(&[Some(0.2), None, Some(0.1)]);
    case.problem.prior = belief(&[0.0], &[0.0]);
    case.modes[0] = motion(&[1.0], &[0.0]);
    case.switches = dmatrix![0.9, 0.1; 0.0, 1.0];
    each_form!(|F| assert!(errors(&case.smooth::<F>(), &case.enumerate()).max() < 0.1));
}

#[test]
fn an_update_that_also_widens_the_belief_is_smoothed_between_its_readings() {
    let case = jumpy(&[]);
    let imm = Imm::new(&case.problem.prior, &case.switches, case.start.clone()).unwrap();
    let mut record = ImmTrajectory::new(imm);
    for reading in [Some(0.0), None, Some(1.0)] {
        record.predict(|mode, track| track.predict(&Kf, &case.modes[mode])).unwrap();
        let update = |_, track: &mut Trajectory<f64, Dyn, _>| {
            let (mean, covariance) = (track.belief().mean().clone(), track.belief().covariance());
            track.update_to(Gaussian::new(mean, covariance.add_scalar(2.0))?)?;
            Kf.update(track, &sensor(&[1.0], &[100.0]), &[reading])
        };
        record.current_mut().update(update).unwrap();
    }
    assert!(moments(&record.smooth().unwrap()).iter().all(|got| (0.0..1.0).contains(&got.0[0])));

    // A prediction there is recorded, as one in its proper place is.
    let (fade, gauge) = (motion(&[1.0], &[2.0]), sensor(&[1.0], &[1.0]));
    let (mut inside, mut before) = (record.clone(), record);
    inside.predict(|mode, track| track.predict(&Kf, &case.modes[mode])).unwrap();
    let both = inside.current_mut().update(|_, track| {
        track.predict(&Kf, &fade)?;
        Kf.update(track, &gauge, &[5.0])
    });
    both.unwrap();
    before
        .predict(|mode, track| track.predict(&Kf, &case.modes[mode]).and(track.predict(&Kf, &fade)))
        .unwrap();
    before.current_mut().update(|_, track| Kf.update(track, &gauge, &[5.0])).unwrap();
    assert_eq!(moments(&inside.smooth().unwrap()), moments(&before.smooth().unwrap()));
}
