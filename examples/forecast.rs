//! Fits, takes apart and forecasts two real series.

use anyhow::Result;
use kalmanac::series::{Component, Estimate, SeasonalArima, StructuralModel};
use kalmanac_examples::plot::{Ink, Panel, save};
use kalmanac_examples::{data, rms};

const WEEKS: f64 = 365.25 / 7.0;

fn main() -> Result<()> {
    let mut panels = carbon_dioxide()?;
    panels.push(nile()?);
    save("forecast", &panels)
}

/// A trend, two harmonics of the year and a passing disturbance. The last three years are kept back
/// to judge the forecast.
fn carbon_dioxide() -> Result<Vec<Panel>> {
    let (years, series): (Vec<_>, Vec<_>) = data::co2().into_iter().unzip();
    let now = series.len() - 156;
    let fit = StructuralModel::new([
        Component::trend(),
        Component::season(WEEKS, 2),
        Component::arma(1, 0).named("weather"),
    ])
    .fit(&series[..now])?;
    println!("Mauna Loa CO₂ (Keeling and Whorf, 2004)\n{fit}\n");

    let (filtered, smoothed, ahead) = (fit.filtered()?, fit.smoothed()?, fit.forecast(156, &[])?);
    judge(&series[now..], &ahead);

    let yearly = |(year, rate, std_dev)| (year, WEEKS * rate, WEEKS * std_dev);
    let settled = dated(&years, &filtered["trend slope"]).map(yearly).skip(208);
    let growth = Panel::new("The growth of CO₂: the slope of its trend", "year", "ppm a year")
        .line("filtered", Ink::Red, settled.map(|(year, rate, _)| (year, rate)))
        .estimate("smoothed", Ink::Blue, dated(&years, &smoothed["trend slope"]).map(yearly));

    let recent = |name: &str| dated(&years, &smoothed[name]).skip(now - 260);
    let parts = Panel::new("What is left of CO₂ about its trend", "year", "ppm")
        .estimate("season", Ink::Green, recent("season"))
        .estimate("weather", Ink::Red, recent("weather"));

    let readings = years.iter().zip(&series).skip(now - 260);
    let title = "CO₂, and a forecast that has not seen the last three years";
    let forecast = Panel::new(title, "year", "ppm")
        .dots("readings", Ink::Grey, readings.filter_map(|(&year, &ppm)| Some((year, ppm?))))
        .estimate("trend", Ink::Green, recent("trend"))
        .estimate("forecast", Ink::Blue, dated(&years[now..], &ahead));
    Ok(vec![growth, parts, forecast])
}

/// An autoregression of order three, whose smoothed signal fills a gap.
fn nile() -> Result<Panel> {
    let (flows, hidden) = (data::nile(), 50..58);
    let seen = flows.iter().enumerate().map(|(k, (_, flow))| flow.filter(|_| !hidden.contains(&k)));
    let fit = SeasonalArima::new([3, 0, 0]).fit(&Vec::from_iter(seen))?;
    println!("\nThe Nile (Cobb, 1978)\n{fit}\n");

    let estimates = [&fit.smoothed()?["signal"][..], &fit.forecast(12, &[])?].concat();
    let years = Vec::from_iter((1871..).map(f64::from).take(estimates.len()));
    let unseen = flows[hidden].iter().filter_map(|&(year, flow)| Some((year, flow?)));
    Ok(Panel::new("The Nile, with eight years hidden and twelve forecast", "year", "10⁸ m³")
        .estimate("smoothed, then forecast", Ink::Blue, dated(&years, &estimates))
        .dots("hidden readings", Ink::Red, unseen))
}

/// Each year that has an estimate, with its mean and its standard deviation.
fn dated<'a>(
    years: &'a [f64],
    estimates: &'a [Option<Estimate>],
) -> impl Iterator<Item = (f64, f64, f64)> + use<'a> {
    years.iter().zip(estimates).filter_map(|(&year, it)| it.map(|it| (year, it.mean, it.std_dev)))
}

/// Prints how the readings of the `future` compare with what was `expected`.
fn judge(future: &[Option<f64>], expected: &[Option<Estimate>]) {
    let pairs = future.iter().zip(expected).filter_map(|(ppm, expected)| ppm.zip(*expected));
    let misses = pairs.map(|(ppm, expected)| (ppm - expected.mean, expected.std_dev));
    let inside = misses.clone().filter(|(miss, std_dev)| miss.abs() <= 1.96 * std_dev).count();
    let (weeks, error) = (misses.clone().count(), rms(misses.map(|(miss, _)| miss)));
    println!(
        "Three years ahead the RMSE is {error:.2} ppm, with {inside} of {weeks} weeks inside the 95% band."
    );
}
