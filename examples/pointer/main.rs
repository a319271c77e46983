//! Serves a page on which a filter follows your mouse or finger.
//!
//! The page sends its last few seconds of noisy readings, and draws what comes back. The server
//! keeps nothing between requests, so tabs cannot disturb each other, and a slider acts on the
//! whole trail at once.

mod http;
mod server;

use anyhow::{Result, ensure};
use clap::Parser;
use kalmanac::prelude::*;
use kalmanac_examples::plot::ellipse;
use serde::{Deserialize, Serialize};

/// Serves the live demo on 127.0.0.1.
#[derive(Parser)]
struct Options {
    /// The port; any free one by default
    #[arg(long, default_value_t = 0)]
    port: u16,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Question {
    /// `[dt, x, y]`, in seconds and pixels.
    readings: Vec<[f64; 3]>,
    process_density: f64,
    reading_std_dev: f64,
    /// In readings.
    lag: usize,
}

#[derive(Serialize)]
struct Answer {
    filtered: Vec<(f64, f64)>,
    lagged: Vec<(f64, f64)>,
    ellipse: Vec<(f64, f64)>,
}

fn answer(
    Question { readings, process_density, reading_std_dev, lag }: Question,
) -> Result<Answer> {
    ensure!(
        readings.len() <= 1000 && lag <= 100,
        "at most 1,000 readings and a lag of 100 are allowed"
    );
    let motion = ConstantVelocity::planar(process_density)?;
    let sensor = sensors::position(U4, [0, 2], Noise::from_std_devs([reading_std_dev; 2])?)?;
    let mut smoother =
        FixedLag::new(Gaussian::new(Vector4::zeros(), Matrix4::identity() * 1e8)?, lag)?;

    let (mut filtered, mut lagged) = (Vec::new(), Vec::new());
    let position = |belief: &Gaussian<f64, U4>| (belief.mean()[0], belief.mean()[2]);
    for [dt, x, y] in readings {
        smoother.predict(&Kf, &motion.over(dt)?)?;
        Kf.update(&mut smoother, &sensor, &[x, y])?;
        filtered.push(position(smoother.belief()));
        if filtered.len() > lag {
            lagged.extend(smoother.lagged()?.as_ref().map(position));
        }
    }
    Ok(Answer { filtered, lagged, ellipse: ellipse(smoother.belief(), [0, 2]) })
}

fn main() -> Result<()> {
    let listener = server::listen(Options::parse().port)?;
    let address = listener.local_addr()?;
    println!("Open http://{address}/ and move the pointer. Ctrl-C stops the server.");
    server::run(&listener);
    Ok(())
}
