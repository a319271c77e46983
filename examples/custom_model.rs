//! A sensor of your own. The one `eval` serves every filter, with no Jacobian to write.

use kalmanac::prelude::*;

/// Range and bearing of a target at `(x[0], x[2])`, seen from the origin.
struct Radar;

impl Differentiable for Radar {
    type Input = U4;
    type Output = U2;

    fn eval<S: Real>(&self, x: &Vector4<S>) -> Vector2<S> {
        vector![x[0].hypot(x[2]), x[2].atan2(x[0])]
    }
}

fn main() -> Result<(), Error> {
    let motion = ConstantVelocity::planar(0.05)?;
    let radar = Sensor::new(Radar, Noise::from_std_devs([1.0, 0.01])?).with_angle(1)?;
    let mut belief = Gaussian::new(vector![-100.0, 0.0, 8.0, 0.0], Matrix4::identity() * 25.0)?;
    let filter = Ekf; // or Ukf::default(); and SqrtGaussian in place of Gaussian

    for (dt, reading) in [(1.0, [100.3, 3.10]), (1.0, [99.6, -3.13]), (0.5, [100.4, -3.11])] {
        filter.predict(&mut belief, &motion.over(dt)?)?;
        let innovation = filter.update(&mut belief, &radar, &reading)?;
        println!("{belief:.1}, NIS {:.2}", innovation.nis());
    }
    Ok(())
}
