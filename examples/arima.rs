//! Fits a seasonal ARIMA model to a series, and forecasts it.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, ensure};
use clap::Parser;
use kalmanac::series::{Estimate, SeasonalArima};
use kalmanac_examples::plot::{Ink, Panel, save};
use kalmanac_examples::table::Columns;
use kalmanac_examples::{Report, exit, row};

/// Fits a regression with seasonal ARIMA errors by maximum likelihood, and forecasts it.
///
/// FILE is a table with a row for each step: the series first, and then any regressors.
/// An empty cell is a gap. Rows at the end that have only regressors give their future values.
#[derive(Parser)]
#[command(verbatim_doc_comment)]
struct Options {
    /// The table; without it, the logarithms of Box and Jenkins' airline passengers
    file: Option<PathBuf>,

    /// The orders of the autoregression, the differences and the moving average
    #[arg(long, value_name = "p,d,q", default_value = "0,1,1", value_parser = counts::<3>)]
    order: [usize; 3],

    /// The seasonal orders and the period [default: none, or 0,1,1,12 with no FILE]
    #[arg(long, value_name = "P,D,Q,s", value_parser = counts::<4>)]
    seasonal: Option<[usize; 4]>,

    /// How many steps to forecast
    #[arg(long, default_value_t = 24)]
    ahead: usize,

    /// Hold the mean at zero, in a model with no differences
    #[arg(long)]
    no_mean: bool,
}

fn counts<const N: usize>(text: &str) -> Result<[usize; N]> {
    let counts = text.split(',').map(|count| count.trim().parse()).collect::<Result<Vec<_>, _>>();
    counts
        .ok()
        .and_then(|it| it.try_into().ok())
        .ok_or(anyhow!("give {N} whole numbers, with commas between"))
}

fn main() -> ExitCode {
    exit(run(Options::parse()))
}

fn run(Options { file, order, seasonal, ahead, no_mean }: Options) -> Result<()> {
    let [p, d, q, period] = seasonal.unwrap_or(if file.is_none() { [0, 1, 1, 12] } else { [0; 4] });
    let Data { name, series, regressors, foreseen } = Data::read(file)?;

    let mut model = SeasonalArima::new(order).with_season([p, d, q], period);
    for (name, values) in &regressors {
        model = model.with_regressor(name, &values[..series.len()]);
    }
    let fit = if no_mean { model.without_mean() } else { model }.fit(&series)?;
    println!("{fit}\n");

    if foreseen < ahead {
        println!(
            "The regressors are given for {foreseen} of the {ahead} steps ahead; add rows with only them."
        );
    }
    let ahead = ahead.min(foreseen);
    let future =
        regressors.iter().map(|(name, all)| (name.as_str(), &all[series.len()..][..ahead]));
    let forecast = fit.forecast(ahead, &Vec::from_iter(future))?;
    print_forecast(&forecast)?;

    let steps = || (1..).map(f64::from);
    let dots = |values: Vec<Option<f64>>| steps().zip(values).filter_map(|(k, it)| Some((k, it?)));
    let band = steps().skip(series.len()).zip(forecast);
    let band = band.filter_map(|(k, it)| it.map(|it| (k, it.mean, it.std_dev)));
    let recent = series.len().saturating_sub(200.max(4 * ahead)) as f64;
    let forecast = Panel::new("The series and its forecast", "step", &name)
        .line("readings", Ink::Grey, dots(series).filter(|(k, _)| *k > recent))
        .estimate("forecast", Ink::Blue, band);
    let residuals = Panel::new("Standardised residuals", "step", "standard deviations").dots(
        "residuals",
        Ink::Green,
        dots(fit.residuals()?),
    );
    save("arima", &[forecast, residuals])
}

fn print_forecast(forecast: &[Option<Estimate>]) -> Result<()> {
    let mut table = Report::new(&["Steps ahead", "forecast", "95% from", "to"]);
    for (k, estimate) in (1..).zip(forecast) {
        table.add(match estimate {
            Some(estimate) => {
                let (mean, [low, high]) = (estimate.mean, estimate.interval(0.95)?);
                let digits = (2.0 - estimate.std_dev.log10().floor()).clamp(0.0, 17.0) as usize;
                row!["{k}", "{mean:.digits$}", "{low:.digits$}", "{high:.digits$}"]
            }
            None => row!["{k}", "undetermined"],
        });
    }
    if !forecast.is_empty() {
        print!("{table}");
    }
    Ok(())
}

/// What a file holds.
struct Data {
    name: String,
    series: Vec<Option<f64>>,
    /// The name of each, and its values during the series and after it.
    regressors: Vec<(String, Vec<f64>)>,
    /// For how many steps after the series they are all known.
    foreseen: usize,
}

impl Data {
    fn read(file: Option<PathBuf>) -> Result<Self> {
        let bytes = match &file {
            Some(path) => {
                std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?
            }
            None => include_bytes!("data/airline.csv").into(),
        };
        let path = file.unwrap_or("airline.csv".into());
        let Columns { mut names, mut values, lines, empty, notes } = Columns::parse(&path, &bytes)?;
        let (name, mut series) = (names.remove(0), values.remove(0));
        if !values.is_empty() {
            series.truncate(series.iter().rposition(Option::is_some).map_or(0, |last| last + 1));
        }
        let gaps = series.iter().filter(|reading| reading.is_none()).count();
        println!("{name}: {} steps, of which {gaps} are gaps", series.len());
        if let Some(first) = empty.first() {
            println!("Empty rows are gaps: there are {}, from line {first}.", empty.len());
        }
        for name in notes {
            println!("`{name}` has no numbers, and is no regressor.");
        }

        let mut foreseen = usize::MAX;
        for (name, column) in names.iter().zip(&values) {
            // At a gap in the series, a regressor's value does not count.
            let lacks = (0..series.len()).find(|&k| series[k].is_some() && column[k].is_none());
            let line = lacks.map_or(0, |k| lines[k]);
            ensure!(
                lacks.is_none(),
                "{}, line {line}: regressor `{name}` has no value",
                path.display()
            );
            foreseen =
                foreseen.min(column[series.len()..].iter().take_while(|it| it.is_some()).count());
        }
        let filled =
            values.iter().map(|column| column.iter().map(|it| it.unwrap_or(0.0)).collect());
        Ok(Self { name, series, regressors: names.into_iter().zip(filled).collect(), foreseen })
    }
}
