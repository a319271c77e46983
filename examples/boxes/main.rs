//! Follows people in video by their detected boxes. `tracker.rs` has the model and the loop.

mod sequence;
mod tracker;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;
use kalmanac_examples::plot::{Ink, Panel, save};
use kalmanac_examples::{Report, exit, row};
use sequence::{Frames, Sequence};
use tracker::{Recipe, Rectangle, Tracker};

/// Follows people in video by their detected boxes.
///
/// DIR, or each folder in it, holds these tables, in pixels:
///
///   det.csv          frame, left, top, width, height, score
///   sort_tracks.csv  frame, id, left, top, width, height: optional, and only compared
#[derive(Parser)]
#[command(verbatim_doc_comment)]
struct Options {
    /// The folder of the sequences; without it, one is simulated
    dir: Option<PathBuf>,
    /// Writes each sequence's tracks to FOLDER/<sequence>.csv
    #[arg(long, value_name = "FOLDER")]
    out: Option<PathBuf>,
    /// Follows SORT's recipe, which drops a track after two misses
    #[arg(long)]
    sort: bool,
}

type Tracks = Frames<(u32, Rectangle)>;

fn main() -> ExitCode {
    exit(run(Options::parse()))
}

fn run(Options { dir, out, sort }: Options) -> Result<()> {
    let sequences = dir.map_or(Ok(vec![Sequence::simulate()]), |dir| Sequence::read_all(&dir))?;
    let mut table = Report::new(&["sequence", "detections", "boxes", "tracks", "from SORT, px"]);
    let mut panels = Vec::new();
    for Sequence { name, detections, reference } in &sequences {
        let tracks = follow(detections, if sort { Recipe::SORT } else { Recipe::PATIENT })
            .with_context(|| format!("in the sequence {name}"))?;
        if let Some(folder) = &out {
            let path = folder.join(format!("{name}.csv"));
            write(folder, &path, &tracks)
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        let paths = paths(&tracks);
        let gap = reference.as_ref().filter(|_| sort).map(|theirs| gap(&tracks, theirs));
        let gap = gap.map_or("-".into(), |gap| format!("{gap:.1e}"));
        let (seen, count) = (detections.values().flatten().count(), paths.len());
        let shown = tracks.values().flatten().count();
        table.add(row!["{name}", "{seen}", "{shown}", "{count}", "{gap}"]);
        panels.push(panel(name, paths));
    }
    print!("{table}");
    save("boxes", &panels[..panels.len().min(6)])
}

fn follow(detections: &Frames<(Rectangle, f64)>, recipe: Recipe) -> Result<Tracks> {
    let (mut tracker, mut tracks, mut last) = (Tracker::new(recipe)?, Tracks::new(), 0);
    for (&frame, seen) in detections {
        // Frames with no detections show nothing, and matter only while a track lives.
        for empty in last + 1..frame {
            if tracker.is_empty() {
                break;
            }
            tracker.step(empty, &[])?;
        }
        tracks
            .insert(frame, tracker.step(frame, seen).with_context(|| format!("in frame {frame}"))?);
        last = frame;
    }
    Ok(tracks)
}

fn write(folder: &Path, path: &Path, tracks: &Tracks) -> Result<()> {
    let mut text = String::from("frame,id,left,top,width,height\n");
    for (frame, shown) in tracks {
        for (id, it) in shown {
            text += &format!("{frame},{id},{:.4},{:.4},{:.4},{:.4}\n", it.x, it.y, it.z, it.w);
        }
    }
    std::fs::create_dir_all(folder)?;
    Ok(std::fs::write(path, text)?)
}

/// The farthest that a box of theirs is from its nearest of ours; infinite if the counts differ.
fn gap(ours: &Tracks, theirs: &Frames<(Rectangle, f64)>) -> f64 {
    let nearest = |frame: &u32, to: Rectangle| {
        let gaps = ours.get(frame).into_iter().flatten().map(|(_, it)| (it - to).amax());
        gaps.fold(f64::INFINITY, f64::min)
    };
    let each = theirs.iter().flat_map(|(frame, all)| all.iter().map(|it| nearest(frame, it.0)));
    let as_many = ours.values().flatten().count() == theirs.values().flatten().count();
    each.fold(if as_many { 0.0 } else { f64::INFINITY }, f64::max)
}

/// The frames and the horizontal centres of each track.
fn paths(tracks: &Tracks) -> BTreeMap<u32, Vec<(f64, f64)>> {
    let mut paths = BTreeMap::<_, Vec<_>>::new();
    for (&frame, shown) in tracks {
        for (id, it) in shown {
            paths.entry(*id).or_default().push((frame.into(), it.x + it.z / 2.0));
        }
    }
    paths
}

fn panel(name: &str, paths: BTreeMap<u32, Vec<(f64, f64)>>) -> Panel {
    let inks = [Ink::Blue, Ink::Red, Ink::Green, Ink::Black].into_iter().cycle();
    let empty = Panel::new(name, "frame", "x of each track, px");
    paths.into_values().zip(inks).fold(empty, |panel, (path, ink)| panel.line("", ink, path))
}
