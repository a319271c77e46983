//! Localisation weights, which fall with distance.

use kalmanac_core::Error;
use kalmanac_core::backend::check;

/// The localisation weight of Gaspari and Cohn (1999) at `distance`: 1 at zero, 5/24 at
/// `half_width`, and 0 from twice that on. It is close to a Gaussian bell whose standard deviation
/// is `half_width / 1.82`.
pub fn gaspari_cohn(distance: f64, half_width: f64) -> f64 {
    match if distance == 0.0 { 0.0 } else { (distance / half_width).abs() } {
        r if r >= 2.0 => 0.0,
        // In factors, so that rounding cannot take it below zero.
        r if r > 1.0 => (2.0 - r).powi(4) * (r * r + 2.0 * r - 0.5) / (12.0 * r),
        r => 1.0 - r * r * (5.0 / 3.0 - r * (5.0 / 8.0 + r * (0.5 - r / 4.0))),
    }
}

/// A localisation function for [`update_local`](crate::Ensemble::update_local), for `size` states
/// on a ring where component `i` of the reading is located at state `i`.
///
/// Each state uses the readings within twice `half_width` cells, weighted by [`gaspari_cohn`]. The
/// update fails if the state has more components than the ring has cells.
///
/// # Errors
/// If `size` is zero, or `half_width` is negative or not finite.
pub fn ring(
    size: usize,
    half_width: f64,
) -> Result<impl Fn(usize) -> Vec<(usize, f64)> + Clone + Send + Sync, Error> {
    check::count("the size of the ring", size, usize::MAX / 4)?;
    check::non_negative("the half-width", half_width)?;
    let reach = (2.0 * half_width) as usize;
    let (behind, ahead) = (reach.min((size - 1) / 2), reach.min(size / 2));
    check::table("the number of cells within reach", behind + ahead, 1)?;
    let weight = |k: usize| gaspari_cohn(k.abs_diff(behind) as f64, half_width);
    let weights = Vec::from_iter((0..=behind + ahead).map(weight));
    Ok(move |cell: usize| {
        if cell >= size {
            // Make the update fail: it refuses an index that is listed twice, at any size of
            // reading.
            return vec![(cell, 1.0); 2];
        }
        let wrapped = |at: usize| if at >= size { at - size } else { at };
        let first = if cell < behind { cell + size - behind } else { cell - behind };
        (first..).map(wrapped).zip(weights.iter().copied()).collect()
    })
}
