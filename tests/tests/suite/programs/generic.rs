//! One function for any filter and any state size.

use kalmanac::prelude::*;

/// Simulates 200 steps and returns the mean NIS and the last belief.
fn run<F, N: Size>(
    filter: &F,
    motion: &LinearMotion<f64, N>,
) -> Result<(f64, Gaussian<f64, N>), Error>
where
    F: GaussianFilter<f64, LinearMap<f64, N, N>> + GaussianFilter<f64, LinearMap<f64, U1, N>>,
{
    let size = motion.noise().size();
    let sensor = sensors::position(size, [0], Noise::from_std_devs([0.5])?)?;
    let mut belief =
        Gaussian::new(size.vector(|_| 0.0), size.matrix(size, |i, j| f64::from(i == j)))?;
    let mut world = Simulator::new(11);
    let (mut truth, mut nis) = (world.draw(&belief)?, 0.0);
    for _ in 0..200 {
        truth = world.step(&truth, motion)?;
        filter.predict(&mut belief, motion)?;
        nis += filter.update(&mut belief, &sensor, &world.read(&truth, &sensor)?)?.nis();
    }
    Ok((nis / 200.0, belief))
}

#[test]
fn filters_agree_at_two_sizes() -> Result<(), Error> {
    let two = ConstantVelocity::line(0.1)?.over(0.5)?;
    let three = ConstantAcceleration::line(0.1)?.over(0.5)?;
    let (nis, exact) = run(&Kf, &two)?;
    assert!((0.7..1.3).contains(&nis));
    assert!((run(&Ekf, &two)?.1.mean() - exact.mean()).norm() < 1e-9);
    let (nis, exact) = run(&Kf, &three)?;
    assert!((0.7..1.3).contains(&nis));
    assert!((run(&Ukf::default(), &three)?.1.mean() - exact.mean()).norm() < 1e-6);
    Ok(())
}
