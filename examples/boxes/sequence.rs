//! Sequences of detections: read from folders, or simulated.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use kalmanac::prelude::*;
use kalmanac_examples::table::Table;

use crate::tracker::Rectangle;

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
    /// That of `folder`, or else those of the folders in it.
    pub fn read_all(folder: &Path) -> Result<Vec<Self>> {
        let cannot = || format!("cannot read the folder {}", folder.display());
        let (folder, has_one) =
            (folder.canonicalize().with_context(cannot)?, |it: &Path| it.join("det.csv").exists());
        if has_one(&folder) {
            return Ok(vec![Self::read(&folder)?]);
        }
        let entries = folder.read_dir().with_context(cannot)?.map(|entry| Ok(entry?.path()));
        let mut folders = entries.collect::<Result<Vec<_>>>()?;
        folders.retain(|it| has_one(it));
        folders.sort();
        ensure!(
            !folders.is_empty(),
            "neither {} nor a folder in it has a det.csv",
            folder.display()
        );
        folders.iter().map(|it| Self::read(it)).collect()
    }

    fn read(folder: &Path) -> Result<Self> {
        let read = |path: &Path, last| frames(&Table::read(path, "frame")?, last);
        let theirs = folder.join("sort_tracks.csv");
        Ok(Self {
            name: folder.file_name().unwrap_or("boxes".as_ref()).to_string_lossy().into(),
            detections: read(&folder.join("det.csv"), "score")?,
            reference: theirs.exists().then(|| read(&theirs, "id")).transpose()?,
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

/// The boxes of a table, each with its number in the column `last`.
fn frames(table: &Table, last: &str) -> Result<Frames<(Rectangle, f64)>> {
    let (boxes, numbers) =
        (table.vectors(["left", "top", "width", "height"])?, table.numbers(last)?);
    let mut frames = Frames::new();
    for (row, frame) in table.counts("frame")?.into_iter().enumerate() {
        let fault = |cause| table.fault(table.line(row), cause);
        ensure!(boxes[row].z.min(boxes[row].w) > 0.0, fault("a box needs a width and a height"));
        ensure!(boxes[row].amax() < 1e9, fault("a box is beyond any picture"));
        frames.entry(frame).or_default().push((boxes[row], numbers[row]));
    }
    Ok(frames)
}

#[test]
fn rows_go_by_their_frame_and_need_an_area() {
    let read = |rows: &str| {
        let text = format!("score,frame,left,top,width,height\n{rows}");
        frames(&Table::parse(Path::new("det.csv"), text.as_bytes(), "frame")?, "score")
    };
    assert_eq!(read("0.5,9,1,2,3,4\n1,2,0,0,1,1").unwrap()[&9], [(vector![1., 2., 3., 4.], 0.5)]);
    assert!(read("1,1,0,0,0,5").unwrap_err().to_string().contains("line 2: a box needs a width"));
}
