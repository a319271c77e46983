//! Readings that relate the present to a cloned past, smoothed across the changes of size.

use kalmanac::Growing;
use kalmanac::prelude::*;

manifold! {
    struct Pair {
        now: Se2,
        keyframe: Se2,
    }
}

/// The wheels' twist, in the body's frame.
struct Roll(Vector3<f64>);

impl Differentiable for Roll {
    type Input = Se2;
    type Output = Se2;

    fn eval<S: Real>(&self, pose: &Isometry2<S>) -> Isometry2<S> {
        pose * Se2::exp(&self.0.cast())
    }
}

/// The camera's pose, as seen from the keyframe.
struct Relative;

impl Differentiable for Relative {
    type Input = Pair;
    type Output = Se2;

    fn eval<S: Real>(&self, x: &Pair<S>) -> Isometry2<S> {
        x.keyframe.inverse() * x.now
    }
}

/// The wheels read 5% long, and the camera matches every second pose. The path passes half a turn.
#[test]
fn smoothing_corrects_the_poses_between_keyframes() -> Result<(), Error> {
    let on_circle = |a: f64| Isometry2::new(vector![a.sin(), 1.0 - a.cos()] * 2.0, a);
    let start = Growing::<Se2, Se2> { head: on_circle(0.0), items: vec![] };
    let mut track =
        Trajectory::new(Gaussian::around(start, &Noise::from_std_devs(vec![1e-3; 3])?)?);
    let wheels =
        Motion::new(Roll(vector![1.05, 0.0, 0.5]), Noise::from_std_devs([0.05, 0.05, 1e-3])?);
    let camera = Sensor::new(Relative, Noise::from_std_devs([1e-3; 3])?);

    for _ in 0..5 {
        let keyframe = track.clone_states(0..3)?;
        Ekf.predict_on(&mut track, 0..3, &wheels)?;
        Ekf.predict_on(&mut track, 0..3, &wheels)?;
        Ekf.update_on(&mut track, (0..3).chain(keyframe.clone()), &camera, &on_circle(1.0))?;
        track.drop_states(keyframe)?;
    }

    // The camera sees the sum of two slips, which point 0.5 rad apart, and not their difference.
    let (smoothed, unseen) = (track.smooth()?, 0.05 * 0.25_f64.sin());
    for round in 0..5 {
        let (step, truth) = (4 * round + 2, on_circle(round as f64 + 0.5)); // 4 steps a round
        let miss = |pose: Isometry2<f64>| Se2::log(&(truth.inverse() * pose)).norm();
        assert!(miss(track[step].mean().head) > 0.045);
        assert!((miss(smoothed[step].mean().head) - unseen).abs() < 0.001);
    }
    Ok(())
}

/// A surveyor levels round a loop, which must end at the height where it began.
#[test]
fn closing_a_loop_shares_its_misclosure_by_distance() -> Result<(), Error> {
    let legs = [(1.0, 2.31), (3.0, -0.52), (2.0, 1.10), (4.0, -2.79)]; // length, rise
    let mut track = Trajectory::new(Gaussian::new(dvector![100.0], dmatrix![4.0])?);
    track.clone_states([0])?;
    for (length, rise) in legs {
        let leg = LinearMap::new(matrix![1.0])?.with_offset(vector![rise])?;
        Kf.predict_on(&mut track, [0], &Motion::new(leg, Noise::from_variances([1e-3 * length])?))?;
    }
    track.constrain(&dmatrix![1.0, -1.0], vec![0.0])?;

    let (smoothed, mut walked, mut height) = (track.smooth()?, 0.0, 100.0_f64);
    for ((length, rise), belief) in legs.into_iter().zip(&smoothed[2..]) {
        (walked, height) = (walked + length, height + rise);
        let variance: f64 = 4.0 + 1e-3 * walked * (10.0 - walked) / 10.0; // a Brownian bridge
        assert!((belief.mean()[0] - (height - 0.1 * walked / 10.0)).abs() < 1e-9);
        assert!((belief.covariance()[(0, 0)] - variance).abs() < 1e-9);
    }
    Ok(())
}
