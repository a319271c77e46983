//! Searches along one line, over any number of orders of magnitude.

use crate::tolerance::{PLATEAU_EDGE, PLATEAU_ROUNDING};

/// The length at which `holds` stops holding, to a factor of 8, by such factors from `guess`.
/// `None` if it holds at every length within 10¹⁰⁸ of that, or at none.
pub fn reach(guess: f64, holds: impl Fn(f64) -> bool) -> Option<f64> {
    let ladder = |factor: f64| (1..=120).map(move |rung| guess * factor.powi(rung));
    match holds(guess) {
        true => ladder(8.0).find(|&length| !holds(length)).map(|length| length / 8.0),
        false => ladder(0.125).find(|&length| holds(length)),
    }
}

/// The distance ahead with the highest `gain`, and that gain. It is `None` where there is no model.
///
/// A hill at the end of a plateau may be far narrower than the plateau, but it lies just before the
/// ground falls away. So this finds that edge, and looks back from it at every scale. It looks past
/// it too, since the fall may be only a ditch, such as a gate makes.
pub fn highest(gain: impl Fn(f64) -> Option<f64>) -> (f64, f64) {
    const HALVINGS: i32 = 12;
    let mut best = (0.0, 0.0);
    let mut has_fallen = |distance: f64| {
        let gain = gain(distance).unwrap_or(f64::NEG_INFINITY);
        // Rounding is no reason to go further out on a plateau.
        if gain > best.1 + PLATEAU_ROUNDING {
            best = (distance, gain);
        }
        gain < best.1 - PLATEAU_EDGE
    };
    if let Some(mut beyond) = (0..64).map(|k| 2f64.powi(k)).find(|&distance| has_fallen(distance)) {
        let mut before = if beyond > 1.0 { beyond / 2.0 } else { 0.0 };
        for _ in 0..HALVINGS {
            let middle = before.midpoint(beyond);
            *(if has_fallen(middle) { &mut beyond } else { &mut before }) = middle;
        }
        for k in 1..=HALVINGS {
            has_fallen(beyond * (1.0 - 0.5f64.powi(k)));
        }
        for k in -2..6 {
            has_fallen(beyond + 2f64.powi(k));
        }
    }
    best
}
