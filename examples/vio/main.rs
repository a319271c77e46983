//! Visual-inertial odometry, by a multi-state constraint filter with a few lasting landmarks.
//! `odometry.rs` is the whole filter, and `flight.rs` simulates its world.
//!
//! Neither sensor can tell where the vehicle is or which way it faces. So an honest filter never
//! becomes surer of its yaw than it was at the start.

mod flight;
mod odometry;

use std::process::ExitCode;

use anyhow::Result;
use flight::{Flight, Moment, PRIOR_YAW, SECONDS, YAW, fly};
use kalmanac::models::WorldNavigation;
use kalmanac_examples::plot::{Ink, Panel, save};
use kalmanac_examples::{Report, exit, monte_carlo, rms, row};

const RUNS: u64 = 50;

fn main() -> ExitCode {
    exit(monte_carlo("flying", RUNS, fly).and_then(|flights| {
        let nees = (0..flights[0].moments.len()).map(|k| nees(&flights, k));
        let nees = nees.collect::<Result<Vec<_>>>()?;
        report(&flights, &nees);
        plot(&flights, &nees)
    }))
}

/// The mean over all flights of the NEES a state at frame `k`: of the navigator, and of everything.
fn nees(flights: &[Flight], k: usize) -> Result<[f64; 2]> {
    let mut sums = [0.0; 2];
    for Moment { navigator, truth, whole_nees, .. } in flights.iter().map(|it| &it.moments[k]) {
        sums = [sums[0] + navigator.nees(truth)? / 15.0, sums[1] + whole_nees];
    }
    Ok(sums.map(|sum| sum / flights.len() as f64))
}

fn yaw_error(moment: &Moment) -> f64 {
    let (estimate, truth) = (moment.navigator.mean().pose.attitude, moment.truth.pose.attitude);
    (estimate * truth.inverse()).scaled_axis().z
}

fn report(flights: &[Flight], nees: &[[f64; 2]]) {
    let (wrong, refused) =
        flights.iter().fold((0, 0), |sums, it| (sums.0 + it.wrong, sums.1 + it.refused));
    println!(
        "{RUNS} flights of {SECONDS} s. {wrong} pixels were wrong, and the gates refused {refused} \
         readings."
    );
    let mut table =
        Report::new(&["time, s", "drift, m", "yaw RMSE", "yaw deviation", "NEES a state"]);
    for k in (25..nees.len()).step_by(25) {
        let moments = || flights.iter().map(|flight| &flight.moments[k]);
        // How far it is from its start does not depend on the yaw.
        let drift = rms(moments()
            .map(|it| it.navigator.mean().pose.position.norm() - it.truth.pose.position.norm()));
        let (error, claimed) =
            (rms(moments().map(yaw_error)), rms(moments().map(|it| it.navigator.std_devs()[YAW])));
        let (time, nees) = (flights[0].moments[k].time, nees[k][0]);
        table.add(row!["{time:.0}", "{drift:.2}", "{error:.4}", "{claimed:.4}", "{nees:.2}"]);
    }
    let [navigator, whole] =
        [0, 1].map(|part| nees.iter().map(|it| it[part]).sum::<f64>() / nees.len() as f64);
    let all = flights.iter().flat_map(|flight| &flight.moments);
    let least = all.map(|it| it.navigator.std_devs()[YAW]).fold(f64::INFINITY, f64::min);
    println!("{table}Mean NEES a state, of the navigator: {navigator:.2}");
    println!("Mean NEES a state, with its poses and landmarks: {whole:.2}");
    println!("Least deviation of the yaw, over the prior's: {:.9}", least / PRIOR_YAW);
}

fn plot(flights: &[Flight], nees: &[[f64; 2]]) -> Result<()> {
    let Flight { moments, landmarks, .. } = &flights[0];
    let place = |state: &WorldNavigation| (state.pose.position.x, state.pose.position.y);
    let yaw = |it: &Moment| (it.time, yaw_error(it), it.navigator.std_devs()[YAW]);
    let over_time =
        |part: usize| moments.iter().zip(nees).map(move |(it, nees)| (it.time, nees[part]));
    let panels = [
        Panel::map("The first flight, which is turned by its unknown yaw")
            .line("truth", Ink::Black, moments.iter().map(|it| place(&it.truth)))
            .line("estimate", Ink::Blue, moments.iter().map(|it| place(it.navigator.mean())))
            .dots("landmarks", Ink::Red, landmarks.values().map(|at| (at.x, at.y))),
        Panel::new("Its error in yaw", "time, s", "rad").errors(Ink::Blue, moments.iter().map(yaw)),
        Panel::new("NEES a state, over all flights", "time, s", "NEES")
            .line("navigator", Ink::Black, over_time(0))
            .line("with poses and landmarks", Ink::Blue, over_time(1)),
    ];
    save("vio", &panels)
}
