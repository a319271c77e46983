//! Filters, smooths and forecasts two real series.

use anyhow::{Context, Result};
use kalmanac::models::Structural;
use kalmanac::prelude::*;
use kalmanac_examples::plot::{Ink, Panel, save};
use kalmanac_examples::{data, rms};

fn main() -> Result<()> {
    let (trend, ahead) = carbon_dioxide()?;
    save("forecast", &[trend, ahead, nile()?])
}

/// A trend and two harmonics of the year. The last three years are kept back to judge the forecast.
fn carbon_dioxide() -> Result<(Panel, Panel)> {
    let series = data::co2();
    let (seen, future) = series.split_at(series.len() - 156);
    let model =
        Structural::trend(4e-3, 1e-7)?.stack(Structural::seasonal(365.25 / 7.0, &[2e-4, 5e-5])?);
    let (motion, sensor) = model.models::<U6>(0.09)?;
    let prior = Gaussian::around(
        vector![315.0, 0.02, 0.0, 0.0, 0.0, 0.0],
        &Noise::from_std_devs([5.0, 0.1, 3.0, 3.0, 1.0, 1.0])?,
    )?;

    let filtered = filter_series(&Kf, prior, seen.iter().map(|(_, ppm)| (&motion, &sensor, ppm)))?;
    let smoothed = filtered.trajectory().smooth()?;
    let ahead = forecast(&Kf, filtered.trajectory().belief(), &motion, &sensor, future.len())
        .collect::<Result<Vec<_>, _>>()?;

    let bands: Vec<_> = future
        .iter()
        .zip(&ahead)
        .map(|((year, _), step)| (*year, step.reading.mean()[0], 1.96 * step.reading.std_devs()[0]))
        .collect();
    let misses: Vec<_> = future
        .iter()
        .zip(&bands)
        .filter_map(|((_, ppm), (_, mean, half))| Some(((*ppm)? - mean, *half)))
        .collect();
    let inside = misses.iter().filter(|(miss, half)| miss.abs() <= *half).count();
    println!("Mauna Loa CO₂ (Keeling and Whorf, 2004), forecast three years ahead:");
    println!(
        "  RMSE {:.2} ppm, with {inside} of {} weeks inside the 95% band",
        rms(misses.iter().map(|miss| miss.0)),
        misses.len()
    );

    let growth = |beliefs: &[Gaussian<f64, U6>]| -> Vec<_> {
        seen.iter()
            .zip(&beliefs[1..])
            .map(|((year, _), belief)| {
                (*year, 52.18 * belief.mean()[1], 52.18 * 1.96 * belief.std_devs()[1])
            })
            .collect()
    };
    let trend = Panel::new("The growth of CO₂", "year", "ppm a year")
        .band("smoothed, 95%", Ink::Blue, growth(&smoothed))
        .line("filtered", Ink::Red, centres(&growth(filtered.trajectory())[104..]))
        .line("smoothed", Ink::Blue, centres(&growth(&smoothed)));
    let recent = seen.len() - 260;
    let ahead =
        Panel::new("CO₂, and a forecast that has not seen the last three years", "year", "ppm")
            .dots(
                "readings",
                Ink::Grey,
                series[recent..].iter().filter_map(|(year, ppm)| Some((*year, (*ppm)?))),
            )
            .line(
                "smoothed level",
                Ink::Green,
                seen.iter()
                    .zip(&smoothed[1..])
                    .skip(recent)
                    .map(|((year, _), belief)| (*year, belief.mean()[0])),
            )
            .band("forecast, 95%", Ink::Blue, bands.clone())
            .line("", Ink::Blue, centres(&bands));
    Ok((trend, ahead))
}

/// An autoregression of order three, read with no noise, so that its covariances are singular.
fn nile() -> Result<Panel> {
    let series = data::nile();
    let flows: Vec<f64> = series.iter().filter_map(|(_, flow)| *flow).collect();
    let mean = flows.iter().sum::<f64>() / flows.len() as f64;
    let covariance = |lag: usize| {
        flows.iter().zip(&flows[lag..]).map(|(a, b)| (a - mean) * (b - mean)).sum::<f64>()
            / flows.len() as f64
    };

    // The Yule-Walker equations.
    let (stationary, lagged) = (
        Matrix3::from_fn(|i, j| covariance(i.abs_diff(j))),
        Vector3::from_fn(|i, _| covariance(i + 1)),
    );
    let coefficients = stationary.cholesky().context("the series is constant")?.solve(&lagged);
    let (motion, sensor) = Structural::autoregressive(
        coefficients.as_slice(),
        covariance(0) - coefficients.dot(&lagged),
    )?
    .models::<U3>(0.0)?;

    let hidden = 50..58;
    let steps = flows
        .iter()
        .enumerate()
        .map(|(k, flow)| (&motion, &sensor, (!hidden.contains(&k)).then_some(flow - mean)));
    let filtered = filter_series(&Kf, Gaussian::new(Vector3::zeros(), stationary)?, steps)?;
    let misses = filtered
        .innovations()
        .iter()
        .filter(|innovation| innovation.is_observed(0))
        .map(|innovation| innovation.residual()[0]);
    println!(
        "The Nile (Cobb, 1978), as an autoregression with coefficients {:.2?}:",
        coefficients.as_slice()
    );
    println!(
        "  a year ahead it is out by {:.0}, and the mean by {:.0}",
        rms(misses),
        covariance(0).sqrt()
    );

    let mut beliefs = filtered.trajectory().smooth()?;
    for step in forecast(&Kf, filtered.trajectory().belief(), &motion, &sensor, 12) {
        beliefs.push(step?.state);
    }
    let bands: Vec<_> = beliefs[1..]
        .iter()
        .zip(1871..)
        .map(|(belief, year)| {
            (f64::from(year), mean + belief.mean()[0], 1.96 * belief.std_devs()[0])
        })
        .collect();
    Ok(Panel::new("The Nile, with eight years hidden and twelve forecast", "year", "10⁸ m³")
        .band("95%", Ink::Blue, bands.clone())
        .line("smoothed, then forecast", Ink::Blue, centres(&bands))
        .dots("hidden readings", Ink::Red, hidden.map(|k| (series[k].0, flows[k]))))
}

fn centres(bands: &[(f64, f64, f64)]) -> Vec<(f64, f64)> {
    bands.iter().map(|&(x, y, _)| (x, y)).collect()
}
