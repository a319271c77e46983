//! A drive's inertial samples and satellite fixes: read from a folder, or simulated.

use std::path::Path;

use anyhow::{Result, ensure};
use kalmanac::models::{Gnss, ImuSample, Navigation};
use kalmanac::prelude::*;
use kalmanac_examples::table::{Table, Unit, locate};

use crate::navigator::{GRAVITY, LEVER_ARM, STATED, imu, prior};

/// The antenna's position and velocity.
#[derive(Clone, Debug)]
pub struct Fix {
    pub time: f64,
    pub reading: Vector6<f64>,
    pub std_devs: Vector6<f64>,
}

/// A sample over the `dt` before `time`, and the fixes that came in that span.
#[derive(Clone, Debug)]
pub struct Step {
    pub time: f64,
    pub dt: f64,
    pub sample: ImuSample,
    pub fixes: Vec<Fix>,
}

#[derive(Debug)]
pub struct Log {
    /// Where the vehicle stands at first.
    pub start: Vector3<f64>,
    pub steps: Vec<Step>,
    /// Precise fixes that no filter is given, each with the number of steps that cover it.
    pub withheld: Vec<(usize, Fix)>,
}

impl Log {
    pub fn read(folder: &Path) -> Result<Self> {
        ensure!(folder.is_dir(), "{} is not a folder", folder.display());
        let table = |name: &str| Table::read(&locate(folder, name), "t");
        Self::from_tables(&table("imu.csv")?, &table("gnss.csv")?)
    }

    fn from_tables(imu: &Table, gnss: &Table) -> Result<Self> {
        let times = imu.times("t")?;
        let forces = imu.vectors(["fx", "fy", "fz"], Unit::MetresPerSecondSquared)?;
        let rates = imu.vectors(["wx", "wy", "wz"], Unit::RadiansPerSecond)?;
        ensure!(times.len() > 1, imu.fault(imu.header_line(), "one row makes no step"));
        let step = |k: usize| Step {
            time: times[k],
            dt: times[k] - times[k - 1],
            sample: ImuSample::new(forces[k], rates[k]),
            fixes: Vec::new(),
        };
        let mut steps = Vec::from_iter((1..times.len()).map(step));

        let readings = joined(gnss, ["n", "e", "d"], ["vn", "ve", "vd"])?;
        let stated = joined(gnss, ["sd_n", "sd_e", "sd_d"], ["sd_vn", "sd_ve", "sd_vd"])?;
        let (kinds, outages, mut withheld) =
            (gnss.counts("fix")?, gnss.counts("outage")?, Vec::new());
        for (row, time) in gnss.times("t")?.into_iter().enumerate() {
            let fault = |cause: &str| gnss.fault(gnss.line(row), cause);
            ensure!(stated[row].min() > 0.0, fault("a standard deviation is not above zero"));
            ensure!(
                matches!(kinds[row], 1 | 2),
                fault("`fix` must be 1 for fixed, or 2 for float")
            );
            let fix =
                Fix { time, reading: readings[row], std_devs: stated[row] * f64::from(kinds[row]) };
            let k = times.partition_point(|&sampled| sampled < time);
            match (k.checked_sub(1).and_then(|k| steps.get_mut(k)), outages[row], kinds[row]) {
                (Some(step), 0, _) => step.fixes.push(fix),
                (Some(_), _, 1) => withheld.push((k, fix)),
                _ => {}
            }
        }
        ensure!(
            steps.iter().any(|step| !step.fixes.is_empty()),
            gnss.fault(gnss.header_line(), "no usable fix lies within the times of imu.csv")
        );
        let latest = gnss.times("t")?.partition_point(|&time| time <= times[0]).saturating_sub(1);
        Ok(Self { start: readings[latest].xyz(), steps, withheld })
    }

    /// Two minutes of weaving, with two outages. The unit is noisier than it is said to be.
    pub fn simulate() -> Result<Self> {
        let (mut world, dt) = (Simulator::new(1), 0.01);
        let unit = imu(&STATED.map(|stated| stated * 4.0))?;
        let level = prior::<f64>(Vector3::zeros(), 0.0)?.0;
        let mut truth = Navigation { accel_bias: vector![0.05, -0.1, 0.1], ..level };
        let mut log = Self { start: truth.position, steps: Vec::new(), withheld: Vec::new() };
        for k in 1..=12_000 {
            let time = k as f64 * dt;
            // The driver holds the car level, and the wheels hold it to its course.
            let (back, speed) = (truth.attitude.inverse(), (time - 5.0).clamp(0.0, 12.0));
            let tilt = (back * Vector3::z()).cross(&-Vector3::z()) * 5.0;
            let (turn, moving) =
                (tilt + Vector3::z() * 0.02 * speed * (0.15 * time).sin(), back * truth.velocity);
            let wanted = Vector3::x() * speed * (1.0 + 0.2 * (0.4 * time).sin());
            let force = turn.cross(&moving) + (wanted - moving) * 3.0 - back * GRAVITY;
            let sample = ImuSample::new(force + truth.accel_bias, turn + truth.gyro_bias);
            truth = world.step(&truth, &unit.over(dt, &sample)?)?;

            let mut step = Step { time, dt, sample, fixes: Vec::new() };
            if k % 25 == 0 {
                let std_devs = vector![0.01, 0.01, 0.01, 0.05, 0.05, 0.05];
                let gnss = Sensor::new(
                    Gnss::<Navigation>::new(LEVER_ARM, sample.gyro()),
                    Noise::from_std_devs(std_devs)?,
                );
                let fix = Fix { time, reading: world.read(&truth, &gnss)?, std_devs };
                match time > 50.0 && time % 50.0 < 15.0 {
                    true => log.withheld.push((k, fix)),
                    false => step.fixes.push(fix),
                }
            }
            log.steps.push(step);
        }
        Ok(log)
    }

    /// The steps in runs of up to `most`, each run as its mean sample. A run ends at each fix.
    pub fn coarse(&self, most: usize) -> Vec<Step> {
        let merged = |run: &[Step]| {
            let (last, dt) = (&run[run.len() - 1], run.iter().map(|step| step.dt).sum::<f64>());
            let mean = |of: fn(&ImuSample) -> Vector3<f64>| match dt > 0.0 {
                true => run.iter().map(|step| of(&step.sample) * step.dt / dt).sum(),
                false => of(&last.sample),
            };
            Step {
                dt,
                sample: ImuSample::new(mean(ImuSample::accel), mean(ImuSample::gyro)),
                ..last.clone()
            }
        };
        let spans = self.steps.split_inclusive(|step| !step.fixes.is_empty());
        spans.flat_map(|span| span.chunks(most)).map(merged).collect()
    }
}

/// Each row's position, followed by its velocity.
fn joined(table: &Table, position: [&str; 3], velocity: [&str; 3]) -> Result<Vec<Vector6<f64>>> {
    let positions = table.vectors(position, Unit::Metres)?;
    let rows = positions.into_iter().zip(table.vectors(velocity, Unit::MetresPerSecond)?);
    Ok(rows.map(|(p, v)| vector![p.x, p.y, p.z, v.x, v.y, v.z]).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(times: &[f64], fixes: &[(f64, f64, u32, u32)]) -> Result<Log> {
        let (mut imu, mut gnss) = (
            "t,fx,fy,fz,wx,wy,wz".to_owned(),
            "t,n,e,d,vn,ve,vd,sd_n,sd_e,sd_d,sd_vn,sd_ve,sd_vd,fix,outage".to_owned(),
        );
        times.iter().for_each(|t| imu += &format!("\n{t},{t},0,0,0,0,0"));
        for (t, sd, fix, outage) in fixes {
            gnss += &format!("\n{t},{t},0,0,0,0,0,{sd},1,1,1,1,1,{fix},{outage}");
        }
        let table =
            |name: &str, text: &str| Table::parse(Path::new(name), text.as_bytes(), "t", &[]);
        Log::from_tables(&table("imu.csv", &imu)?, &table("gnss.csv", &gnss)?)
    }

    #[test]
    fn fixes_go_to_the_step_that_covers_them_unless_withheld() {
        let fixes = [(0.5, 1.0, 1, 0), (2.5, 1.0, 1, 1), (2.7, 1.0, 2, 1), (5.0, 3.0, 2, 0)];
        let log = read(&[1.0, 2.0, 3.0, 5.0], &fixes).unwrap();
        assert_eq!(Vec::from_iter(log.steps.iter().map(|step| step.fixes.len())), [0, 0, 1]);
        assert_eq!((log.start.x, log.steps[2].fixes[0].std_devs[0]), (0.5, 6.0));
        assert_eq!(Vec::from_iter(log.withheld.iter().map(|it| (it.0, it.1.time))), [(2, 2.5)]);
        let whole = &log.coarse(10)[0];
        assert_eq!((whole.dt, whole.sample.accel().x, whole.fixes.len()), (4.0, 3.75, 1));
    }

    #[test]
    fn files_that_disagree_are_refused() {
        for (times, fix, message) in [
            (&[2.0, 1.0][..], (1.5, 1.0, 1, 0), "imu.csv, line 3: the time goes back"),
            (&[1.0], (1.5, 1.0, 1, 0), "one row makes no step"),
            (&[1.0, 2.0], (1.5, 0.0, 1, 0), "gnss.csv, line 2: a standard deviation"),
            (&[1.0, 2.0], (1.5, 1.0, 5, 0), "`fix` must be 1"),
            (&[1.0, 2.0], (9.0, 1.0, 1, 0), "no usable fix"),
        ] {
            let error = read(times, &[fix]).unwrap_err().to_string();
            assert!(error.contains(message), "{error}");
        }
    }
}
