//! The ready fits of real series, on one thread. Ours must reach the peer's likelihood.

use std::path::PathBuf;

use kalmanac::series::{FactorModel, SeasonalArima};

use crate::{Contender, Contest, external};

type Columns = Vec<(String, Vec<Option<f64>>)>;

/// The columns of a file in the folder that `KALMANAC_SERIES` names, if it is there.
fn read(name: &str) -> Option<Columns> {
    let folder = std::env::var_os("KALMANAC_SERIES").unwrap_or("../shared/data/series".into());
    let text = std::fs::read_to_string(PathBuf::from(folder).join(format!("{name}.csv"))).ok()?;
    let rows = Vec::from_iter(text.lines().map(|line| Vec::from_iter(line.split(','))));
    let column = |i: usize| rows[1..].iter().map(|row| row[i].parse().ok()).collect();
    Some(rows[0].iter().enumerate().map(|(i, name)| (name.to_string(), column(i))).collect())
}

/// Our `fit` of a file, against the function `peer` of a `rival`, which is also given `settings`.
fn contest(
    name: &str,
    (rival, peer, settings): (&'static str, &str, &[usize]),
    fit: impl Fn(&Columns) -> f64 + Sync + 'static,
) -> Contest {
    let Some(columns) = read(name) else {
        return Contest::skipped(rival, "set KALMANAC_SERIES to the folder of the series");
    };
    let sizes = [columns.len()].iter().chain(settings).map(|&size| size as f64).collect();
    let cells = columns.iter().flat_map(|(_, own)| own).map(|cell| cell.unwrap_or(f64::NAN));
    let rival = external::python_on(rival, peer, &external::lines([sizes, cells.collect()]));
    let one = rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap();
    let ours = Contender::new("kalmanac", move || vec![one.install(|| fit(&columns))]);
    Contest { steps: 1, tolerance: 1e-8, ours, rivals: vec![rival.to_be_reached()] }
}

/// The first column is the series, and the others are regressors. Ours also finds standard errors.
pub fn arima(name: &str, orders: [usize; 3], seasonal: [usize; 3], period: usize) -> Contest {
    let settings = [&orders[..], &seasonal, &[period]].concat();
    contest(name, ("pmdarima_rs", "pmdarima", &settings), move |columns| {
        let mut model = SeasonalArima::new(orders).with_season(seasonal, period);
        for (name, values) in &columns[1..] {
            model = model.with_regressor(name, &Vec::from_iter(values.iter().flatten().copied()));
        }
        model.fit(&columns[0].1).unwrap().log_likelihood()
    })
}

/// One factor, and an AR(1) error for each series.
pub fn factors(name: &str) -> Contest {
    contest(name, ("statsmodels", "statsmodels-factors", &[]), |columns| {
        FactorModel::new(1).fit(columns).unwrap().log_likelihood()
    })
}
