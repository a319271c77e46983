//! A log of odometry and sightings: read from a folder, or simulated.

use std::collections::BTreeMap;
use std::f64::consts::TAU;
use std::path::Path;

use anyhow::{Result, ensure};
use kalmanac::prelude::*;
use kalmanac_examples::table::{Table, Unit, locate};

use crate::mapping::{BLUR, Odometry, SLIP, Sighting, Step};

#[derive(Debug)]
pub struct Log {
    pub steps: Vec<Step>,
    /// Where each landmark is, by its number, to score against.
    pub reference: Option<Vec<Vector2<f64>>>,
    /// The mean and the variance of each state, as another program's EKF ends.
    pub ekf: Option<Vec<Vector2<f64>>>,
}

impl Log {
    pub fn read(folder: &Path) -> Result<Self> {
        ensure!(folder.is_dir(), "{} is not a folder", folder.display());
        let table = |name: &str, key: &str| Table::read(&locate(folder, name), key);
        let optional = |name: &str, columns: [&str; 2], unit: Unit| {
            locate(folder, name)
                .exists()
                .then(|| table(name, columns[0])?.vectors(columns, unit))
                .transpose()
        };
        let steps = steps(&table("odometry.csv", "step")?, &table("sightings.csv", "step")?)?;
        let reference = optional("gtsam_map.csv", ["x", "y"], Unit::Metres)?;
        let last = steps.iter().flat_map(|step| &step.sightings).map(|seen| seen.0).max();
        if let Some((rows, last)) = reference.as_ref().map(Vec::len).zip(last) {
            ensure!(
                rows > last as usize,
                "gtsam_map.csv has {rows} rows, and none for landmark {last}"
            );
        }
        let ekf = optional("ekf_final.csv", ["mean", "variance"], Unit::Plain)?;
        Ok(Self { steps, reference, ekf })
    }

    /// Three laps of a ring of trees.
    pub fn simulate() -> Result<Self> {
        let (mut world, mut pose, mut steps) = (Simulator::new(3), Vector3::zeros(), Vec::new());
        let tree = |k: u32| {
            let radius = if k.is_multiple_of(2) { 70.0 } else { 90.0 };
            UnitComplex::new(TAU * f64::from(k) / 30.0) * vector![0.0, -radius] + vector![0.0, 80.0]
        };
        let (trees, odometry) = (Vec::from_iter((0..30).map(tree)), vector![0.5, 0.0, 0.5 / 80.0]);
        let slipping = Odometry(odometry).with_noise(Noise::from_variances(SLIP)?);
        let motion = Motion::new(slipping, Noise::zero(U3));
        let camera = Sensor::new(Sighting, Noise::from_variances(BLUR)?);
        for _ in 0..3000 {
            pose = world.step(&pose, &motion)?;
            let mut sightings = Vec::new();
            for (id, tree) in (0..).zip(&trees) {
                if (tree - pose.xy()).norm() < 15.0 && world.uniform() < 0.2 {
                    sightings.push((id, world.read(&pose.push(tree.x).push(tree.y), &camera)?));
                }
            }
            steps.push(Step { odometry, sightings });
        }
        Ok(Self { steps, reference: Some(trees), ekf: None })
    }
}

/// The steps in order of their numbers, each with its sightings.
fn steps(odometry: &Table, sightings: &Table) -> Result<Vec<Step>> {
    let moves = odometry.vectors(["dx", "dy"], Unit::Metres)?;
    let (turns, mut steps) = (odometry.numbers("dheading", Unit::Radians)?, BTreeMap::new());
    for (row, number) in odometry.counts("step")?.into_iter().enumerate() {
        let step = Step { odometry: moves[row].push(turns[row]), sightings: Vec::new() };
        ensure!(
            steps.insert(number, step).is_none(),
            odometry.fault(odometry.line(row), format!("step {number} is listed twice"))
        );
    }
    let numbers = Vec::from_iter(steps.keys().copied());
    if let Some(pair) = numbers.windows(2).find(|pair| pair[1] - pair[0] > 1) {
        return Err(
            odometry.fault(odometry.header_line(), format!("step {} is missing", pair[0] + 1))
        );
    }
    let landmarks = sightings.counts("landmark")?;
    let places = sightings.vectors(["x", "y"], Unit::Metres)?;
    for (row, number) in sightings.counts("step")?.into_iter().enumerate() {
        let Some(step) = steps.get_mut(&number) else {
            return Err(
                sightings.fault(sightings.line(row), format!("odometry.csv has no step {number}"))
            );
        };
        step.sightings.push((landmarks[row], places[row]));
    }
    Ok(steps.into_values().collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(odometry: &str, sightings: &str) -> Result<Vec<Step>> {
        let table =
            |name: &str, text: String| Table::parse(Path::new(name), text.as_bytes(), "step", &[]);
        steps(
            &table("odometry.csv", format!("dheading,dy,dx,step\n{odometry}"))?,
            &table("sightings.csv", format!("step,landmark,x,y\n{sightings}"))?,
        )
    }

    #[test]
    fn rows_go_by_their_step() {
        let steps = read("3,2,1,8\n6,5,4,7", "8,40,1,2").unwrap();
        assert_eq!(
            [steps[0].odometry, steps[1].odometry],
            [vector![4., 5., 6.], vector![1., 2., 3.]]
        );
        assert_eq!((steps[0].sightings.len(), steps[1].sightings[0]), (0, (40, vector![1., 2.])));
    }

    #[test]
    fn files_that_disagree_are_refused() {
        for (odometry, sightings, message) in [
            ("0,0,0,1\n0,0,0,1", "1,0,0,0", "odometry.csv, line 3: step 1 is listed twice"),
            ("0,0,0,1\n0,0,0,3", "1,0,0,0", "step 2 is missing"),
            ("0,0,0,1", "2,0,0,0", "sightings.csv, line 2: odometry.csv has no step 2"),
            ("0,0,0,1", "1,-1,0,0", "landmark -1 is not a whole number"),
        ] {
            let error = read(odometry, sightings).unwrap_err().to_string();
            assert!(error.contains(message), "{error}");
        }
    }
}
