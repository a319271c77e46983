//! Tracks a target from position fixes that come at uneven times, one of them lost.

use kalmanac::prelude::*;

fn main() -> Result<(), Error> {
    let motion = ConstantVelocity::planar(0.05)?; // the state is [x, vx, y, vy]
    let gps = sensors::position(U4, [0, 2], Noise::from_std_devs([3.0, 3.0])?)?;
    let mut belief = Gaussian::new(Vector4::zeros(), Matrix4::identity() * 1e4)?;

    for (dt, fix) in [(1.0, Some([9.8, 2.1])), (1.0, None), (2.5, Some([45.3, 8.7]))] {
        Kf.predict(&mut belief, &motion.over(dt)?)?;
        Kf.update(&mut belief, &gps, &fix)?;
        println!("{belief:.1}");
    }
    Ok(())
}
