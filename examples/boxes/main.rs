//! Follows people in video by their detected boxes. `tracker.rs` has the model and the loop.

mod sequence;
mod tracker;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use kalmanac_examples::plot::{Ink, Panel, save};
use kalmanac_examples::{Report, exit, row};
use sequence::{Frames, Sequence};
use tracker::{Recipe, Rectangle, Tracker};

/// Follows people in video by their detected boxes.
///
/// Each sequence is a folder with these tables, in pixels:
///
///   det.csv          frame, left, top, width, height, score
///   det/det.txt      or det.txt: MOTChallenge's own file, which is read if there is no det.csv
///   sort_tracks.csv  frame, id, left, top, width, height: optional, and only compared
#[derive(Parser)]
#[command(verbatim_doc_comment)]
struct Options {
    /// A sequence's folder or detections, or a folder of sequences; without it, one is simulated
    dir: Option<PathBuf>,
    /// Writes each sequence's tracks to FOLDER/<sequence>.csv, and for MOT's scorers to .txt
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
            write(folder, name, &tracks)?;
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
    ensure!(
        detections.values().flatten().any(|&(_, score)| score >= recipe.least_score),
        "no score reaches {}, so nothing would be followed; `--sort` takes every detection",
        recipe.least_score
    );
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

/// Writes the tracks as a table with a header, and in MOTChallenge's ten columns with none.
fn write(folder: &Path, name: &str, tracks: &Tracks) -> Result<()> {
    std::fs::create_dir_all(folder)
        .with_context(|| format!("cannot make the folder {}", folder.display()))?;
    let table = format!("frame,id,left,top,width,height\n{}", lines(tracks, ""));
    // MOT's last columns are a confidence, and a place in the world that is not known.
    for (extension, text) in [("csv", table), ("txt", lines(tracks, ",1,-1,-1,-1"))] {
        let path = folder.join(format!("{name}.{extension}"));
        std::fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

/// A line for each box, which closes with `end`.
fn lines(tracks: &Tracks, end: &str) -> String {
    let mut text = String::new();
    for (frame, shown) in tracks {
        for (id, it) in shown {
            text += &format!("{frame},{id},{:.4},{:.4},{:.4},{:.4}{end}\n", it.x, it.y, it.z, it.w);
        }
    }
    text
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

#[test]
fn the_text_file_has_mots_ten_columns_and_no_header() {
    let folder = std::env::temp_dir().join(format!("kalmanac-tracks-{}", std::process::id()));
    let tracks = Tracks::from([(3, vec![(7, Rectangle::new(1.5, 2.0, 30.0, 40.0))])]);
    write(&folder, "hall.2", &tracks).unwrap();
    let text = std::fs::read_to_string(folder.join("hall.2.txt")).unwrap();
    assert_eq!(text, "3,7,1.5000,2.0000,30.0000,40.0000,1,-1,-1,-1\n");
    std::fs::remove_dir_all(folder).unwrap();
}

#[test]
fn scores_that_are_all_too_low_are_an_error() {
    let detections = Frames::from([(1, vec![(Rectangle::new(0.0, 0.0, 1.0, 1.0), -1.0)])]);
    assert!(follow(&detections, Recipe::PATIENT).unwrap_err().to_string().contains("no score"));
    assert_eq!(follow(&detections, Recipe::SORT).unwrap()[&1].len(), 1);
}
