//! Three ensemble filters follow a chaotic system of 40 states, with as few as 7 members.

mod model;

use anyhow::Result;
use kalmanac::ensemble::{Ensemble, ring};
use kalmanac::prelude::*;
use kalmanac_examples::plot::{Ink, Panel, save};
use kalmanac_examples::{Report, rms, row};
use model::{HALF_WIDTH, STATES, State};

/// The cycles that the filters get to settle in.
const SETTLING: usize = 400;

#[derive(Clone, Copy)]
enum Method {
    Transform,
    Perturbed,
    Local,
}

/// The ensemble's mean and standard deviations after each reading.
fn follow(
    run: &[(State, State)],
    (method, members, inflation): (Method, usize, f64),
) -> Result<Vec<(State, State)>, Error> {
    let ((motion, sensor), near) = (model::models()?, ring(STATES, HALF_WIDTH)?);
    let mut ensemble = Ensemble::from_belief(&model::prior()?, members, 1)?;
    let cycle = |(_, reading): &(State, State)| {
        ensemble.predict(&motion)?;
        match method {
            Method::Transform => _ = ensemble.update(&sensor, reading)?,
            Method::Perturbed => _ = ensemble.update_perturbed(&sensor, reading)?,
            Method::Local => ensemble.update_local(&sensor, reading, &near)?,
        }
        ensemble.inflate(inflation)?;
        Ok((ensemble.mean(), ensemble.std_devs()))
    };
    run.iter().map(cycle).collect()
}

fn main() -> Result<()> {
    let (run, mut panels) = (model::simulate(5000)?, Vec::new());
    let mut table = Report::new(&["filter", "members", "inflation", "spread", "RMSE"]);
    for (name, ink, settings @ (_, members, inflation)) in [
        ("ETKF", Ink::Blue, (Method::Transform, 24, 1.02)),
        ("perturbed observations", Ink::Red, (Method::Perturbed, 40, 1.06)),
        ("LETKF", Ink::Green, (Method::Local, 7, 1.04)),
    ] {
        let estimates = follow(&run, settings)?;
        let errors = Vec::from_iter(estimates.iter().zip(&run).map(|(it, real)| it.0 - real.0));
        let score = |each: &dyn Fn(usize) -> State| {
            let sum: f64 = (SETTLING..run.len()).map(|k| rms(each(k).iter().copied())).sum();
            sum / (run.len() - SETTLING) as f64
        };
        let (spread, error) = (score(&|k| estimates[k].1), score(&|k| errors[k]));
        table.add(row!["{name}", "{members}", "{inflation}", "{spread:.3}", "{error:.3}"]);

        let first = (SETTLING..SETTLING + 300).map(|k| (k as f64, errors[k][0], estimates[k].1[0]));
        panels.push(Panel::new(name, "cycle", "error of the first state").errors(ink, first));
    }
    print!("Lorenz-96, where each reading has an error of 1\n{table}");
    save("lorenz", &panels)
}
