//! A GPS track with gaps and uneven times.

use std::time::Duration;

use kalmanac::prelude::*;

#[test]
fn smoothing_bridges_an_outage() -> Result<(), Error> {
    let model = ConstantVelocity::planar(0.05)?;
    let gps = sensors::position(U4, [0, 2], Noise::from_std_devs([3.0, 3.0])?)?;
    let prior = Gaussian::new(vector![0.0, 5.0, 0.0, 1.0], Matrix4::identity() * 25.0)?;

    let mut world = Simulator::new(7);
    let (mut truth, mut steps) = (vec![world.draw(&prior)?], Vec::new());
    for k in 0..200 {
        let motion = model.over(0.2 + world.uniform())?;
        truth.push(world.step(&truth[k], &motion)?);
        let fix = world.read(&truth[k + 1], &gps)?;
        let in_tunnel = (80..110).contains(&k);
        steps.push((motion, &gps, (!in_tunnel).then_some(fix)));
    }

    let filtered = filter_series(&Kf, prior, steps)?;
    let smoothed = filtered.trajectory().smooth()?;
    let rmse = |beliefs: &[Gaussian<f64, U4>]| {
        let squares = beliefs
            .iter()
            .zip(&truth)
            .map(|(b, x)| (b.mean() - x).select_rows(&[0, 2]).norm_squared());
        (squares.sum::<f64>() / truth.len() as f64).sqrt()
    };
    assert!(rmse(&smoothed) < 3.0);
    assert!(rmse(&smoothed) < rmse(filtered.trajectory()));
    assert!(smoothed[95].std_devs()[0] > smoothed[50].std_devs()[0]);
    Ok(())
}

#[test]
fn tracker_takes_timestamps() -> Result<(), Error> {
    let model = ConstantVelocity::planar(0.05)?;
    let gps = sensors::position(U4, [0, 2], Noise::from_std_devs([3.0, 3.0])?)?;
    let prior = Gaussian::new(Vector4::zeros(), Matrix4::identity() * 25.0)?;

    let filter = Gated::new(Kf, 0.999_999)?;
    let (mut world, mut tuning) = (Simulator::new(3), Tuning::new());
    let (mut truth, mut time) = (world.draw(&prior)?, 0.0);
    let mut tracker = Tracker::new(prior, Duration::ZERO, Kf, |dt| model.over(dt));
    for k in 0..200 {
        let dt = if k == 100 { 30.0 } else { 0.2 + world.uniform() };
        time += dt;
        truth = world.step(&truth, &model.over(dt)?)?;
        let fix = world.read(&truth, &gps)?;
        tuning.add_innovation(&tracker.update(
            Duration::from_secs_f64(time),
            &filter,
            &gps,
            &fix,
        )?)?;
    }
    // Wider than the report's 95% band, which a tuned filter leaves on one seed in twenty.
    let report = tuning.report();
    assert!(report.nis.is_some_and(|nis| (0.75..1.25).contains(&nis.mean)), "{report}");
    assert!((tracker.belief().mean() - truth).norm() < 6.0);
    assert!(report.to_string().contains("The miss is narrow"), "{report}");
    assert!(tracker.smooth().is_err_and(|error| error.to_string().contains("with_replay")));
    assert!(tracker.update(tracker.time(), &filter, &gps, &[1e6, 1e6])?.is_rejected());
    Ok(())
}
