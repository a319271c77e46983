//! A user's program, which `.ci/install` builds from a git URL and from the packaged crates.

use kalmanac::prelude::*;

fn main() -> Result<(), Error> {
    let motion = ConstantVelocity::planar(0.05)?.over(1.0)?;
    let radar =
        sensors::range_bearing(U4, [0, 2], [0.0, 0.0], Noise::from_std_devs([0.1, 0.001])?)?;
    let prior = SqrtGaussian::new(
        kalmanac::nalgebra::Vector4::new(99.0, 0.0, 1.0, 0.0),
        Matrix4::identity(),
    )?;

    let filtered = filter_series(&Ekf, prior, [(&motion, &radar, [100.0, 0.0]); 10])?;
    let middle = filtered.trajectory().smooth()?.swap_remove(5);
    assert!((middle.mean() - vector![100.0, 0.0, 0.0, 0.0]).norm() < 0.05);
    println!("{middle}");

    #[cfg(feature = "mistakes")]
    {
        Kf.update(&mut middle.clone(), &radar, &[100.0, 0.0])?;
        Ekf.update(&mut middle.clone(), &radar, &[100.0, 0.0, 0.0])?;
        Ekf.predict(
            &mut middle.clone(),
            &Motion::new(from_fn(|x: &Vector4<f64>| *x), Noise::zero(U4)),
        )?;
    }
    Ok(())
}
