//! A range log: read from a folder, or simulated.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Result, ensure};
use kalmanac::prelude::*;
use kalmanac_examples::table::{Table, Unit, locate};

use crate::model::{self, Pair};

/// One time, written in two units, may differ by this fraction once both are in seconds.
const CONVERSION_ERROR: f64 = 4.0 * f64::EPSILON;

#[derive(Debug)]
pub struct Log {
    pub pairs: Vec<Pair>,
    pub times: Vec<f64>,
    /// For each time, the range of each pair.
    pub ranges: Vec<Vec<Option<f64>>>,
    /// For each time, the true `(x, y)`.
    pub truth: Option<Vec<Vector2<f64>>>,
}

impl Log {
    /// Reads the folder, for a vehicle whose frame is `height` above the room's.
    pub fn read(folder: &Path, height: f64) -> Result<Self> {
        ensure!(folder.is_dir(), "{} is not a folder", folder.display());
        let table = |name: &str, key: &str| Table::read(&locate(folder, name), key);
        let truth =
            locate(folder, "truth.csv").exists().then(|| table("truth.csv", "time")).transpose()?;
        Self::from_tables(
            &table("anchors.csv", "anchor")?,
            &table("tags.csv", "tag")?,
            &table("ranges.csv", "time")?,
            truth.as_ref(),
            height,
        )
    }

    fn from_tables(
        anchors: &Table,
        tags: &Table,
        log: &Table,
        truth: Option<&Table>,
        height: f64,
    ) -> Result<Self> {
        let (anchors, tags, times) =
            (places(anchors, "anchor")?, places(tags, "tag")?, log.times("time")?);

        // In order of anchor and tag, so that the order of the columns changes nothing.
        let mut columns = BTreeMap::new();
        for name in log.columns().into_iter().filter(|&name| name != "time") {
            let ids =
                name.strip_prefix('a').and_then(|rest| rest.split_once('t')).and_then(|(a, t)| {
                    Some((a.trim_matches('_').parse().ok()?, t.trim_matches('_').parse().ok()?))
                });
            let Some((anchor, tag)): Option<(u32, u32)> = ids else {
                eprintln!(
                    "note: column `{name}` of ranges.csv is not named like `a0_t1`, and is not used"
                );
                continue;
            };
            let (Some(place), Some(offset)) = (anchors.get(&anchor), tags.get(&tag)) else {
                let fault = format!(
                    "column `{name}` needs anchor {anchor} in anchors.csv and tag {tag} in tags.csv"
                );
                return Err(log.fault(log.header_line(), fault));
            };
            let column =
                ((place - Vector3::z() * height, *offset), log.with_gaps(name, Unit::Metres)?);
            if let Some(row) =
                column.1.iter().position(|range| range.is_some_and(|range| range < 0.0))
            {
                return Err(log.fault(
                    log.line(row),
                    format!("the range in column `{name}` is negative; leave a missing one empty"),
                ));
            }
            ensure!(
                columns.insert((anchor, tag), column).is_none(),
                log.fault(
                    log.header_line(),
                    format!("two columns are for anchor {anchor} and tag {tag}")
                )
            );
        }
        ensure!(
            !columns.is_empty(),
            log.fault(log.header_line(), "no column is named like `a0_t1`, for anchor 0 and tag 1")
        );

        let ranges = (0..times.len())
            .map(|row| columns.values().map(|(_, ranges)| ranges[row]).collect())
            .collect();
        let truth = truth.map(|truth| positions(truth, &times)).transpose()?;
        Ok(Self {
            pairs: columns.into_values().map(|(pair, _)| pair).collect(),
            times,
            ranges,
            truth,
        })
    }

    /// Two minutes of loops, with a bias for each pair, gaps and echoes.
    pub fn simulate(pose: [f64; 3]) -> Result<Self> {
        let anchors = [(-4.0, 4.0), (4.0, 4.0), (5.0, 0.0), (4.0, -5.0), (-4.0, -5.0), (-5.0, 0.0)]
            .map(|(x, y)| vector![pose[0] + x, pose[1] + y + 0.5, 1.0]);
        let pairs: Vec<_> = anchors
            .iter()
            .flat_map(|&anchor| {
                [(anchor, vector![0.2, 0.15, 0.0]), (anchor, vector![-0.1, -0.15, 0.0])]
            })
            .collect();
        let (states, mut world) = (Dyn(6 + pairs.len()), Simulator::new(1));
        let (motion, sensor) = (model::motion(states, 0.05)?, model::sensor(states, &pairs)?);
        let mut state = world.draw(&model::prior::<_, SquareRoot>(states, pose)?)?;
        state.as_mut_slice()[..3].copy_from_slice(&pose);

        let (times, mut ranges, mut truth) =
            ((0..2400).map(|k| f64::from(k) * 0.05).collect::<Vec<_>>(), Vec::new(), Vec::new());
        for time in &times {
            let disturbed = |range: &f64| match world.uniform() {
                ..0.01 => None,
                ..0.02 => Some(range + 0.5 + 2.0 * world.uniform()),
                _ => Some(*range),
            };
            let clean = Simulator::new(ranges.len() as u64).read(&state, &sensor)?;
            ranges.push(clean.iter().map(disturbed).collect());
            truth.push(vector![state[0], state[1]]);
            (state[3], state[4]) = (
                0.4 * time.min(1.0),
                if time % 60.0 < 30.0 { -0.21 } else { 0.21 } * (0.8 + time / 250.0),
            );
            state = motion.function().eval(&state);
        }
        Ok(Self { pairs, times, ranges, truth: Some(truth) })
    }
}

/// The `(x, y, z)` of each numbered thing.
fn places(table: &Table, key: &str) -> Result<BTreeMap<u32, Vector3<f64>>> {
    let (points, mut places) = (table.vectors(["x", "y", "z"], Unit::Metres)?, BTreeMap::new());
    for (row, id) in table.counts(key)?.into_iter().enumerate() {
        ensure!(
            places.insert(id, points[row]).is_none(),
            table.fault(table.line(row), format!("{key} {id} is listed twice"))
        );
    }
    Ok(places)
}

fn positions(truth: &Table, times: &[f64]) -> Result<Vec<Vector2<f64>>> {
    let own = truth.numbers("time", Unit::Seconds)?;
    let agrees = |row: usize| {
        let both = own.get(row).zip(times.get(row));
        both.is_some_and(|(a, b)| (a - b).abs() <= CONVERSION_ERROR * a.abs())
    };
    if let Some(row) = (0..own.len().max(times.len())).find(|&row| !agrees(row)) {
        return Err(truth.fault(
            truth.line(row.min(own.len() - 1)),
            "from here the times are not those of ranges.csv",
        ));
    }
    truth.vectors(["x", "y"], Unit::Metres)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(ranges: &str, truth: &str) -> Result<Log> {
        let table = |name: &str, text: &str, key: &str| {
            Table::parse(Path::new(name), text.as_bytes(), key, &[])
        };
        let (anchors, tags) = (
            table("anchors.csv", "z,anchor,x,y\n3,1,1,2\n3,0,4,5", "anchor")?,
            table("tags.csv", "tag,x,y,z\n0,0,0,0", "tag")?,
        );
        Log::from_tables(
            &anchors,
            &tags,
            &table("ranges.csv", ranges, "time")?,
            Some(&table("truth.csv", truth, "time")?),
            1.0,
        )
    }

    #[test]
    fn columns_go_by_name_and_rows_by_number() {
        let log = read("A1 T0,time,a0_t0\n7,0.5,\n", "y,x,time\n2,1,0.5").unwrap();
        assert_eq!(
            (log.pairs[0].0, log.pairs[1].0),
            (vector![4.0, 5.0, 2.0], vector![1.0, 2.0, 2.0])
        );
        assert_eq!(
            (log.ranges, log.truth),
            (vec![vec![None, Some(7.0)]], Some(vec![vector![1.0, 2.0]]))
        );
    }

    #[test]
    fn each_file_may_have_its_own_units() {
        let ranges = "Time (ms),A0 T0 (mm),A0 T0 (dBm)\n4.1,2500,-80";
        let log = read(ranges, "Time (s),x [cm],y [m]\n0.0041,150,2").unwrap();
        assert!((log.times[0] - 0.0041).abs() < 1e-17);
        assert_eq!((log.ranges, log.truth), (vec![vec![Some(2.5)]], Some(vec![vector![1.5, 2.0]])));
    }

    #[test]
    fn files_that_disagree_are_refused() {
        for (ranges, message) in [
            ("time,a2_t0\n0,1", "ranges.csv, line 1: column `a2_t0` needs anchor 2"),
            ("time,a0_t0\n0,-1", "ranges.csv, line 2: the range in column `a0_t0` is negative"),
            ("time,a0_t0\n1,1\n0,1", "ranges.csv, line 3: the time goes back"),
            ("time,a0_t0\n0,1\n1,1", "truth.csv, line 2: from here the times"),
            ("time,range\n0,1", "no column is named like"),
        ] {
            let error = read(ranges, "time,x,y\n0,0,0").unwrap_err().to_string();
            assert!(error.contains(message), "{error}");
        }
    }
}
