//! A custom nonlinear sensor under the EKF and the UKF, kept in a struct.

use kalmanac::prelude::*;

/// Slant range and bearing from the top of a mast at the origin.
struct Mast {
    height: f64,
}

impl Differentiable for Mast {
    type Input = U4;
    type Output = U2;

    fn eval<S: Real>(&self, x: &Vector4<S>) -> Vector2<S> {
        vector![(x[0].powi(2) + x[2].powi(2) + self.height.powi(2)).sqrt(), x[2].atan2(x[0])]
    }
}

struct Follower<F> {
    filter: F,
    model: ConstantVelocity<f64, U4>,
    sensor: Sensor<f64, Mast>,
    belief: Gaussian<f64, U4>,
}

impl<F> Follower<F>
where
    F: GaussianFilter<f64, LinearMap<f64, U4, U4>> + GaussianFilter<f64, Mast>,
{
    fn new(filter: F) -> Result<Self, Error> {
        Ok(Self {
            filter,
            model: ConstantVelocity::planar(0.01)?,
            sensor: Sensor::new(Mast { height: 30.0 }, Noise::from_std_devs([0.5, 0.01])?)
                .with_angle(1)?,
            belief: Gaussian::new(
                vector![-100.0, 0.0, 40.0, -2.0],
                Matrix4::from_diagonal(&vector![25.0, 0.1, 25.0, 0.1]),
            )?,
        })
    }

    fn step(&mut self, dt: f64, reading: Vector2<f64>) -> Result<Innovation<f64, U2>, Error> {
        self.filter.predict(&mut self.belief, &self.model.over(dt)?)?;
        self.filter.update(&mut self.belief, &self.sensor, &reading)
    }
}

#[test]
fn both_filters_follow_a_target_across_the_bearing_cut() -> Result<(), Error> {
    let (mut ekf, mut ukf) = (Follower::new(Ekf)?, Follower::new(Ukf::default())?);
    let mut world = Simulator::new(5);
    let (mut truth, mut nis) = (world.draw(&ekf.belief)?, 0.0);
    for _ in 0..100 {
        truth = world.step(&truth, &ekf.model.over(0.5)?)?;
        let reading = world.read(&truth, &ekf.sensor)?;
        nis += ekf.step(0.5, reading)?.nis() / 100.0;
        ukf.step(0.5, reading)?;
    }
    assert!(truth[0] < 0.0 && truth[2] < 0.0, "the bearing has crossed π");
    assert!((1.5..2.5).contains(&nis), "mean NIS {nis}");
    assert!((ekf.belief.mean() - truth).norm() < 2.0);
    assert!((ekf.belief.mean() - ukf.belief.mean()).norm() < 0.05);
    Ok(())
}
