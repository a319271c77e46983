//! Sequences of detections: read from folders, or simulated.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use kalmanac::prelude::*;
use kalmanac_examples::table::{Table, Unit, locate};

use crate::tracker::Rectangle;

/// The columns of MOTChallenge's `det.txt`, which has no header. Some of its detectors leave out
/// the last three.
const MOT_LAYOUTS: &[&[&str]] = &[
    &["frame", "id", "left", "top", "width", "height", "score", "x", "y", "z"],
    &["frame", "id", "left", "top", "width", "height", "score"],
];

/// How far down to look for sequences. MOTChallenge has them in `MOT15/train/<sequence>`.
const DEPTH: u32 = 2;

/// What each frame that has any holds.
pub type Frames<V> = BTreeMap<u32, Vec<V>>;

#[derive(Debug)]
pub struct Sequence {
    pub name: String,
    /// Each with its score.
    pub detections: Frames<(Rectangle, f64)>,
    /// What SORT's own code shows, with the number of each track.
    pub reference: Option<Frames<(Rectangle, f64)>>,
}

impl Sequence {
    /// The sequence of a file of detections, or all those in a folder.
    pub fn read_all(path: &Path) -> Result<Vec<Self>> {
        let path =
            path.canonicalize().with_context(|| format!("cannot read {}", path.display()))?;
        let files = if path.is_dir() { search(&path, DEPTH)? } else { vec![path.clone()] };
        ensure!(
            !files.is_empty(),
            "neither {} nor a folder in it has a det.csv, a det.txt or a det/det.txt",
            path.display()
        );
        let mut names = BTreeMap::new();
        for file in &files {
            if let Some(other) = names.insert(name(file), file) {
                bail!("{} and {} would have one name", other.display(), file.display());
            }
        }
        files.iter().map(|file| Self::read(file)).collect()
    }

    fn read(file: &Path) -> Result<Self> {
        // A det.csv with no header could have its columns in any order.
        let is_mot = file.extension().is_some_and(|it| it.eq_ignore_ascii_case("txt"));
        let table = Table::read_or(file, "frame", if is_mot { MOT_LAYOUTS } else { &[] })?;
        let theirs = locate(home(file), "sort_tracks.csv");
        let reference = theirs.exists().then(|| frames(&Table::read(&theirs, "frame")?, "id"));
        Ok(Self {
            name: name(file),
            detections: detections(&table)?,
            reference: reference.transpose()?,
        })
    }

    /// Eight people cross a square, and pass behind a pillar in the middle of it.
    pub fn simulate() -> Self {
        let (mut world, mut detections) = (Simulator::new(15), Frames::new());
        for (frame, person) in (1..=200).flat_map(|frame| (0..8).map(move |it| (frame, it))) {
            let (time, side) = (f64::from(frame) - 100.0, if person % 2 == 0 { 1.0 } else { -1.0 });
            let x =
                side * (2.0 + 0.2 * f64::from(person)) * (time + 9.0 * f64::from(person) - 30.0);
            let truth =
                vector![500.0 + x, 60.0 * f64::from(person) + 0.3 * side * time, 40.0, 100.0];
            let seen = (truth.map(|it| it + world.normal()), 0.85 + 0.15 * world.uniform());
            let place = vector![1000.0 * world.uniform(), 500.0 * world.uniform(), 40.0, 100.0];
            let frame = detections.entry(frame).or_default();
            frame.extend((x.abs() > 15.0 && world.uniform() < 0.95).then_some(seen));
            frame.extend((world.uniform() < 0.03).then(|| (place, 0.5 + 0.4 * world.uniform())));
        }
        Self { name: "simulated".into(), detections, reference: None }
    }
}

/// The file of detections in `folder`, or else those of the folders in it, `depth` levels down.
fn search(folder: &Path, depth: u32) -> Result<Vec<PathBuf>> {
    let nested = locate(&locate(folder, "det"), "det.txt");
    let own = [locate(folder, "det.csv"), locate(folder, "det.txt"), nested];
    let mut files = Vec::from_iter(own.into_iter().find(|file| file.exists()));
    if files.is_empty() && depth > 0 {
        let cannot = || format!("cannot read the folder {}", folder.display());
        for entry in folder.read_dir().with_context(cannot)? {
            let path = entry.with_context(cannot)?.path();
            if path.is_dir() {
                files.extend(search(&path, depth - 1)?);
            }
        }
    }
    files.sort();
    Ok(files)
}

/// The folder of the sequence that a file of detections belongs to.
fn home(file: &Path) -> &Path {
    let mut folders = file.ancestors().skip(1);
    let is_det = |it: &Path| it.file_name().is_some_and(|name| name.eq_ignore_ascii_case("det"));
    folders.find(|folder| !is_det(folder)).unwrap_or(file)
}

fn name(file: &Path) -> String {
    home(file).file_name().unwrap_or("boxes".as_ref()).to_string_lossy().into()
}

/// The boxes of a table of detections, each with its score.
fn detections(table: &Table) -> Result<Frames<(Rectangle, f64)>> {
    // Seven bare numbers could be anyone's layout, but MOT's has no identities yet.
    if !table.has_header() && !table.columns().contains("z") {
        let ids = table.numbers("id", Unit::Plain)?;
        if let Some(row) = ids.iter().position(|&id| id != -1.0) {
            let cause = "the second cell is not -1, as it is in MOT's layout; add a header";
            return Err(table.fault(table.line(row), cause));
        }
    }
    frames(table, "score")
}

/// The boxes of a table, each with its number in the column `last`.
fn frames(table: &Table, last: &str) -> Result<Frames<(Rectangle, f64)>> {
    let boxes = table.vectors(["left", "top", "width", "height"], Unit::Pixels)?;
    let (numbers, mut frames) = (table.numbers(last, Unit::Plain)?, Frames::new());
    for (row, frame) in table.counts("frame")?.into_iter().enumerate() {
        let fault = |cause| table.fault(table.line(row), cause);
        ensure!(boxes[row].z.min(boxes[row].w) > 0.0, fault("a box needs a width and a height"));
        ensure!(boxes[row].amax() < 1e9, fault("a box is beyond any picture"));
        frames.entry(frame).or_default().push((boxes[row], numbers[row]));
    }
    Ok(frames)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Frames<(Rectangle, f64)>> {
        detections(&Table::parse(Path::new("det.txt"), text.as_bytes(), "frame", MOT_LAYOUTS)?)
    }

    #[test]
    fn mot_detections_read_as_those_with_a_header() {
        let expected = Frames::from([
            (2, vec![(vector![0.0, 0.0, 1.0, 1.0], 1.0)]),
            (9, vec![(vector![1.5, 2.0, 3.0, 4.0], 0.5)]),
        ]);
        for text in [
            "score,frame,left,top,width,height\n0.5,9,1.5,2,3,4\n1,2,0,0,1,1",
            "Frame,Left (px),Top (px),Width,Height,Score (%)\n9,1.5,2,3,4,50\n2,0,0,1,1,100",
            "9,-1,1.5,2,3,4,0.5,-1,-1,-1\n2,-1,0,0,1,1,1,-1,-1,-1\n",
            "sep=;\r\n9;-1;1,5;2;3;4;0,5;-1;-1;-1;\r\n2;-1;0;0;1;1;1;-1;-1;-1;\r\n",
            "9,-1,1.5,2,3,4,0.5\n2,-1,0,0,1,1,1\n",
        ] {
            assert_eq!(read(text).unwrap(), expected, "{text}");
        }
    }

    #[test]
    fn what_is_not_a_detection_is_refused() {
        for (text, message) in [
            ("1,-1,0,0,0,5,1", "line 1: a box needs a width"),
            ("1,10,20,30,40,0.9,1", "line 1: the second cell is not -1"),
            ("1,10,20,30,40,0.9", "the first row does not have 10 or 7 cells"),
            ("1,-1,0,0,1,1,1,-1,-1,-1\n2,-1,0,0,1,1,1", "line 2: there are 7 cells for 10"),
        ] {
            let error = read(text).unwrap_err().to_string();
            assert!(error.contains(message), "{error}");
        }
    }

    #[test]
    fn a_sequence_has_its_folders_name_from_any_level_of_mots_layout() {
        let root = std::env::temp_dir().join(format!("kalmanac-boxes-{}", std::process::id()));
        let add = |folder: &str, file: &str| {
            std::fs::create_dir_all(root.join(folder)).unwrap();
            std::fs::write(root.join(folder).join(file), "1,-1,0,0,1,1,1,-1,-1,-1").unwrap();
        };
        let names = |path: &str| {
            let sequences = Sequence::read_all(&root.join(path));
            sequences.map(|all| Vec::from_iter(all.into_iter().map(|it| it.name)))
        };
        add("train/Hall/det", "det.txt");
        add("test/Yard", "DET.TXT");
        assert_eq!(names("").unwrap(), ["Yard", "Hall"]);
        for path in ["train", "train/Hall", "train/Hall/det", "train/Hall/det/det.txt"] {
            assert_eq!(names(path).unwrap(), ["Hall"]);
        }
        add("test/Hall", "det.txt");
        assert!(names("").unwrap_err().to_string().contains("would have one name"));
        std::fs::remove_dir_all(root).unwrap();
    }
}
