//! The exact filter on a time step that is known only at each reading.

#![no_std]
#![no_main]

use core::hint::black_box;

use firmware::board::{self, Budget};
use firmware::world::{PERIOD, STEPS, is_found, truth};
use kalmanac::prelude::*;

#[cortex_m_rt::entry]
fn main() -> ! {
    board::run("uneven", track, Budget { flash: 56_000, stack: 1_440, instructions: 2_200 })
}

fn track() -> Result<bool, Error> {
    let model = ConstantVelocity::planar(0.01)?;
    let sensor = sensors::position(U4, [0, 2], Noise::from_variances([0.01, 0.01])?)?;
    let mut belief = Gaussian::new(vector![2.5, 0.0, 4.5, 0.0], Matrix4::identity())?;

    for step in 1..=STEPS {
        let (x, dt) = (truth(step), black_box(PERIOD as f32));
        Kf.predict(&mut belief, &model.over(dt.to_f64())?)?;
        Kf.update(&mut belief, &sensor, &[x[0], x[2]])?;
    }
    Ok(is_found(belief.mean()))
}
