//! Boxes in video, followed as SORT does it (Bewley and others, 2016).

use std::collections::HashMap;

use kalmanac::bank::{Bank, TrackId, assign};
use kalmanac::prelude::*;

/// `[left, top, width, height]`, in pixels.
pub type Rectangle = Vector4<f64>;

/// The centre, the area and the ratio of the sides; then the rates of the first three.
type State = SVector<f64, 7>;

/// The least overlap of a detection with its track.
const OVERLAP: f64 = 0.3;

/// When a track is started, shown and dropped.
#[derive(Clone, Copy, Debug)]
pub struct Recipe {
    /// Detections below this score are left out.
    pub least_score: f64,
    /// A track outlives this many frames with no detection.
    pub patience: u32,
    /// It is shown after this many hits in a row.
    pub hits: u32,
    /// Whether it needs as many again after a miss.
    pub doubts_again: bool,
}

impl Recipe {
    pub const SORT: Self =
        Self { least_score: f64::NEG_INFINITY, patience: 1, hits: 3, doubts_again: true };

    /// Waits for people who pass behind others.
    pub const PATIENT: Self = Self { least_score: 0.8, patience: 30, hits: 3, doubts_again: false };
}

#[derive(Debug, Default)]
struct Life {
    number: u32,
    streak: u32,
    misses: u32,
    was_shown: bool,
}

#[derive(Debug)]
pub struct Tracker {
    recipe: Recipe,
    motion: LinearMotion<f64, U7>,
    camera: LinearSensor<f64, U4, U7>,
    doubt: Noise<f64, U7>,
    bank: Bank<f64, 7>,
    lives: HashMap<TrackId, Life>,
    born: u32,
}

fn reading(it: &Rectangle) -> Vector4<f64> {
    vector![it.x + it.z / 2.0, it.y + it.w / 2.0, it.z * it.w, it.z / it.w]
}

fn rectangle(x: &State) -> Rectangle {
    let (width, height) = ((x[2] * x[3]).sqrt(), (x[2] / x[3]).sqrt());
    vector![x[0] - width / 2.0, x[1] - height / 2.0, width, height]
}

/// Intersection over union. A track that has no area left overlaps nothing.
fn overlap(a: &Rectangle, b: &Rectangle) -> f64 {
    let side = |i: usize| ((a[i] + a[i + 2]).min(b[i] + b[i + 2]) - a[i].max(b[i])).max(0.0);
    let both = side(0) * side(1);
    (both / (a.z * a.w + b.z * b.w - both)).max(0.0)
}

/// The detection of each track. Where no two compete, SORT takes each overlap as it stands.
fn pair(mut overlaps: DMatrix<f64>) -> Result<Vec<Option<usize>>, Error> {
    let near = overlaps.map(|overlap| f64::from(overlap > OVERLAP));
    if near.row_sum().iter().chain(&near.column_sum()).all(|&count| count <= 1.0) {
        overlaps.component_mul_assign(&near);
    }
    let best = assign(&-&overlaps, 0.0)?;
    let rows = best.row_of_each_column().iter().enumerate();
    Ok(rows.map(|(track, row)| row.filter(|&row| overlaps[(row, track)] >= OVERLAP)).collect())
}

fn all_moved(failures: Vec<(TrackId, Error)>) -> Result<(), Error> {
    failures.into_iter().next().map_or(Ok(()), |(_, error)| Err(error))
}

impl Tracker {
    pub fn new(recipe: Recipe) -> Result<Self, Error> {
        let transition = SMatrix::from_fn(|i, j| f64::from(j == i || j == i + 4));
        let drift = Noise::from_variances([1.0, 1.0, 1.0, 1.0, 1e-2, 1e-2, 1e-4])?;
        let blur = Noise::from_variances([1.0, 1.0, 10.0, 10.0])?;
        Ok(Self {
            recipe,
            motion: Motion::linear(transition, drift)?,
            camera: sensors::position(Const, [0, 1, 2, 3], blur)?,
            doubt: Noise::from_variances([10.0, 10.0, 10.0, 10.0, 1e4, 1e4, 1e4])?,
            bank: Bank::new(),
            lives: HashMap::new(),
            born: 0,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.bank.is_empty()
    }

    /// Takes one frame's boxes and their scores, and returns the numbered tracks to show.
    pub fn step(
        &mut self,
        frame: u32,
        detections: &[(Rectangle, f64)],
    ) -> Result<Vec<(u32, Rectangle)>, Error> {
        let trusted = detections.iter().filter(|(_, score)| *score >= self.recipe.least_score);
        let boxes = Vec::from_iter(trusted.map(|&(rectangle, _)| rectangle));
        let expected = self.predict()?;
        let pairs = pair(DMatrix::from_fn(boxes.len(), expected.len(), |row, track| {
            overlap(&boxes[row], &expected[track])
        }))?;
        let readings = Vec::from_iter(pairs.iter().map(|row| row.map(|row| reading(&boxes[row]))));
        all_moved(self.bank.update(&self.camera, &readings)?)?;

        for (id, row) in self.bank.ids().to_vec().into_iter().zip(&pairs) {
            let life = self.lives.entry(id).or_default();
            (life.streak, life.misses) = row.map_or((0, life.misses + 1), |_| (life.streak + 1, 0));
            if life.misses > self.recipe.patience {
                self.bank.remove(id);
                self.lives.remove(&id);
            }
        }
        for row in (0..boxes.len()).filter(|&row| !pairs.contains(&Some(row))) {
            let start: State = reading(&boxes[row]).fixed_resize(0.0);
            let id = self.bank.insert(&Gaussian::around(start, &self.doubt)?)?;
            self.born += 1;
            self.lives.insert(id, Life { number: self.born, ..Life::default() });
        }
        Ok(self.shown(frame))
    }

    /// Moves every track on, and returns where each is.
    fn predict(&mut self) -> Result<Vec<Rectangle>, Error> {
        for id in self.bank.ids().to_vec() {
            // An area must not shrink through zero.
            let shrinks = |it: &Gaussian<f64, U7>| it.mean()[2] + it.mean()[6] <= 0.0;
            if let Some(mut belief) = self.bank.belief(id).filter(shrinks) {
                belief.set_mean(belief.mean().fixed_rows::<6>(0).push(0.0))?;
                self.bank.replace(id, &belief)?;
            }
        }
        all_moved(self.bank.predict(&self.motion))?;
        let beliefs = self.bank.ids().iter().flat_map(|&id| self.bank.belief(id));
        Ok(beliefs.map(|belief| rectangle(belief.mean())).collect())
    }

    fn shown(&mut self, frame: u32) -> Vec<(u32, Rectangle)> {
        let (Recipe { hits, doubts_again, .. }, mut shown) = (self.recipe, Vec::new());
        for (&id, life) in self.lives.iter_mut().filter(|(_, life)| life.misses == 0) {
            life.was_shown =
                life.streak >= hits || frame <= hits || life.was_shown && !doubts_again;
            let belief = self.bank.belief(id).filter(|_| life.was_shown);
            shown.extend(belief.map(|belief| (life.number, rectangle(belief.mean()))));
        }
        shown.sort_by_key(|&(number, _)| number);
        shown
    }
}

#[test]
fn only_the_patient_recipe_keeps_a_name_through_a_gap() {
    let names = |recipe| {
        let mut tracker = Tracker::new(recipe).unwrap();
        let shown = (1..=20).flat_map(|frame| {
            let seen = [(vector![5.0 * f64::from(frame), 0.0, 40.0, 90.0], 0.9)];
            tracker.step(frame, &seen[..usize::from(!(8..14).contains(&frame))]).unwrap()
        });
        Vec::from_iter(shown.map(|(number, _)| number))
    };
    assert_eq!(names(Recipe::SORT), [1, 1, 1, 1, 1, 1, 1, 2, 2, 2, 2]);
    assert_eq!(names(Recipe::PATIENT), [1; 14]);
}
