//! Runs every JSON case in `tests/reference/cases`, or in the folder that `KALMANAC_CASES` names.

mod algorithms;
mod case;
mod learning;
mod models;
mod ready_fits;
mod time_series;

use std::path::PathBuf;

use case::{Case, Outcome, Results, Run, Table};
use kalmanac::prelude::*;
use kalmanac_tests::{each, each_filter, each_form};

#[test]
fn every_case_passes() {
    let bundled = || PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("reference/cases");
    // Cargo runs tests in the package's folder, so a relative path is taken from the workspace's.
    let named = |folder| PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("..").join(folder);
    let folder = std::env::var_os("KALMANAC_CASES").map_or_else(bundled, named);
    let entries =
        std::fs::read_dir(&folder).unwrap_or_else(|error| panic!("{}: {error}", folder.display()));
    let mut files: Vec<_> = entries
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension() == Some("json".as_ref()))
        .collect();
    files.sort();
    assert!(!files.is_empty(), "{} has no JSON cases", folder.display());

    let failures: Vec<_> = files
        .iter()
        .flat_map(|file| {
            failures(&std::fs::read_to_string(file).unwrap())
                .into_iter()
                .map(move |failure| format!("{}: {failure}", file.display()))
        })
        .collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn unknown_names_and_wrong_values_fail() {
    let case = include_str!("../../reference/cases/11_iterated_update.json");
    for (right, wrong, complaint) in [
        ("\"static_range_bearing\"", "\"other\"", "unknown model `other`"),
        ("\"extended\"", "\"other\"", "unknown algorithm `other`"),
        ("\"filtered_covs\"", "\"other\"", "unknown quantity `other`"),
        ("1.58720236291693", "1.5872023630", "not within"),
    ] {
        assert!(failures(&case.replace(right, wrong)).concat().contains(complaint), "{complaint}");
    }
}

fn failures(text: &str) -> Vec<String> {
    let case: Case = match serde_json::from_str(text.trim_start_matches('\u{feff}')) {
        Ok(case @ Case { schema: 1, .. }) if !case.runs.is_empty() => case,
        Ok(_) => return vec!["a case needs `schema` 1 and at least one run".into()],
        Err(error) => return vec![error.to_string()],
    };
    let mut failures = Vec::new();
    for (name, run) in &case.runs {
        let mut params = case.model.params.clone();
        for (name, value) in &run.overrides.0 {
            params.0.insert(name.clone(), value.clone());
        }
        let mut judge = |by: String, results: Outcome<Results>| {
            let mut quantities = run.expected.iter();
            if let Err(error) = results.and_then(|results| {
                quantities.try_for_each(|(name, expected)| results.check(name, expected))
            }) {
                failures.push(format!("{name}, {by}: {error}"));
            }
        };
        if let Err(error) = perform(&case, run, &params, &mut judge) {
            failures.push(format!("{name}: {error}"));
        }
    }
    failures
}

/// Hands `judge` the results of each filter and form that the run is for.
fn perform(
    case: &Case,
    run: &Run,
    params: &Table,
    judge: &mut dyn FnMut(String, Outcome<Results>),
) -> Outcome {
    let (kind, settings) = (case.model.kind.as_str(), &run.settings);
    let require = |wanted: &str| {
        if kind == wanted {
            Ok(())
        } else {
            Err(format!("unknown model `{kind}` for `{}`", run.algorithm))
        }
    };
    macro_rules! on_every_form {
        ($task:ident, $filter:expr, $steps:expr) => {
            each_form!(|F| judge(
                label::<F, _>(&$filter),
                algorithms::$task::<F, _>(case, settings, &$filter, $steps)
            ))
        };
    }
    macro_rules! on_linear_model {
        ($task:ident) => {{
            require("linear")?;
            let steps = models::linear(case, params)?;
            each_filter!([Kf, Ekf, Ukf::default()], |filter| on_every_form!($task, filter, &steps));
        }};
    }
    macro_rules! on_any_model {
        ($filter:expr) => {
            match kind {
                "linear" => on_every_form!(series, $filter, &models::linear(case, params)?),
                "unicycle" => on_every_form!(series, $filter, &models::unicycle(case, params)?),
                _ => on_every_form!(series, $filter, &models::nonlinear(case, params)?),
            }
        };
    }
    match run.algorithm.as_str() {
        "kalman" if settings.has("d") => {
            require("linear")?;
            let steps = models::linear(case, params)?;
            each_filter!([Kf, Ekf, Ukf::default()], |filter| {
                judge(
                    label::<SquareRoot, _>(&filter),
                    algorithms::series::<SquareRoot, _>(case, settings, &filter, &steps),
                );
            });
        }
        "kalman" => on_linear_model!(series),
        "fixed_lag" => on_linear_model!(fixed_lag),
        "forecast" => on_linear_model!(look_ahead),
        "extended" => on_any_model!(Ekf),
        "iterated_extended" => on_any_model!(Iterated::new(Ekf, Iterations::new(100, 1e-11)?)),
        "unscented" => on_any_model!(Ukf::new(
            settings.get("alpha")?,
            settings.get("beta")?,
            settings.get("kappa")?
        )?),
        "cubature" => on_any_model!(Ukf::cubature()),
        "gauss_hermite" => on_any_model!(GaussHermite::new(settings.get("order")?)?),
        "imm" => {
            require("switching_linear")?;
            each!(|filter, F| judge(
                label::<F, _>(&filter),
                algorithms::imm::<F>(case, params, &filter)
            ));
        }
        "exact_diffuse" | "maximum_likelihood" | "em" => {
            require("linear")?;
            let results = match run.algorithm.as_str() {
                "exact_diffuse" => learning::diffuse(case, params),
                "em" => learning::em(case, params, settings),
                _ => learning::maximum_likelihood(case, params, settings),
            };
            judge("the exact filter".into(), results);
        }
        "steady_state" => {
            require("linear")?;
            judge("doubling".into(), algorithms::steady_state(params));
        }
        "discretise" => {
            require("continuous_linear")?;
            judge("Van Loan".into(), algorithms::discretise(params, settings.get("dt")?));
        }
        other => return Err(format!("unknown algorithm `{other}`").into()),
    }
    Ok(())
}

fn label<F: Form, A>(_: &A) -> String {
    format!("{} on {:?}", std::any::type_name::<A>(), F::default())
}
