//! The case files, and their rule for comparing.

use std::collections::BTreeMap;

use kalmanac::prelude::*;
use serde::Deserialize;
use serde_json::{Map, Value};

pub type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

#[derive(Deserialize)]
pub struct Case {
    pub schema: u32,
    pub model: Model,
    pub prior: Option<Prior>,
    pub data: Option<Data>,
    pub runs: BTreeMap<String, Run>,
}

#[derive(Deserialize)]
pub struct Model {
    #[serde(rename = "type")]
    pub kind: String,
    pub params: Table,
}

#[derive(Deserialize)]
pub struct Prior {
    pub mean: Vec<f64>,
    pub cov: Value,
}

#[derive(Deserialize)]
pub struct Data {
    pub y: Vec<Vec<Option<f64>>>,
    pub u: Option<Vec<Vec<f64>>>,
}

#[derive(Deserialize)]
pub struct Run {
    pub algorithm: String,
    #[serde(default)]
    pub settings: Table,
    #[serde(default)]
    pub overrides: Table,
    pub expected: BTreeMap<String, Expected>,
}

#[derive(Deserialize)]
pub struct Expected {
    steps: Option<Vec<usize>>,
    values: Vec<Value>,
    tolerance: f64,
    floor: f64,
}

#[derive(Clone, Default, Deserialize)]
pub struct Table(pub Map<String, Value>);

impl Table {
    pub fn get<T: serde::de::DeserializeOwned>(&self, name: &str) -> Outcome<T> {
        Ok(serde_json::from_value(self.0.get(name).ok_or(format!("`{name}` is missing"))?.clone())?)
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name) || self.0.contains_key(&format!("{name}_steps"))
    }

    /// The matrix `name`, or element `index` of `name_steps`.
    pub fn matrix(&self, name: &str, index: usize) -> Outcome<DMatrix<f64>> {
        let varying = self.0.get(&format!("{name}_steps")).and_then(|steps| steps.get(index));
        matrix(
            self.0
                .get(name)
                .or(varying)
                .ok_or(format!("`{name}` is missing for step {}", index + 1))?,
        )
    }

    pub fn noise(&self, name: &str, index: usize) -> Outcome<Noise<f64, Dyn>> {
        Ok(Noise::new(self.matrix(name, index)?)?)
    }
}

pub fn matrix(value: &Value) -> Outcome<DMatrix<f64>> {
    let rows: Vec<Vec<f64>> = serde_json::from_value(value.clone())?;
    let width = rows.first().map_or(0, Vec::len);
    if rows.iter().any(|row| row.len() != width) {
        return Err("the rows of a matrix differ in length".into());
    }
    Ok(DMatrix::from_row_slice(rows.len(), width, &rows.concat()))
}

impl Case {
    pub fn prior<F: Form>(&self) -> Outcome<Belief<f64, Dyn, F>> {
        let prior = self.prior.as_ref().ok_or("the case has no prior")?;
        Ok(Belief::new(DVector::from(prior.mean.clone()), matrix(&prior.cov)?)?)
    }

    pub fn data(&self) -> Outcome<&Data> {
        Ok(self.data.as_ref().ok_or("the case has no data")?)
    }
}

/// What a run computed: for each quantity and step, its numbers by row.
#[derive(Default)]
pub struct Results(BTreeMap<String, BTreeMap<Option<usize>, Vec<f64>>>);

impl Results {
    pub fn put<C: Size>(
        &mut self,
        name: &str,
        step: Option<usize>,
        value: &kalmanac::Matrix<f64, Dyn, C>,
    ) {
        let by_row = kalmanac_tests::plain(value).transpose().as_slice().to_vec();
        self.0.entry(name.into()).or_default().insert(step, by_row);
    }

    pub fn put_belief(&mut self, stem: &str, step: usize, belief: &Belief<f64, Dyn, impl Form>) {
        self.put(&format!("{stem}_means"), Some(step), belief.mean());
        self.put(&format!("{stem}_covs"), Some(step), &belief.covariance());
    }

    pub fn check(&self, name: &str, expected: &Expected) -> Outcome {
        let got = self.0.get(name).ok_or(format!("unknown quantity `{name}`"))?;
        let steps: Vec<_> = expected
            .steps
            .as_ref()
            .map_or(vec![None], |steps| steps.iter().copied().map(Some).collect());
        if steps.len() != expected.values.len() || steps.is_empty() {
            return Err(format!(
                "`{name}` has {} steps and {} values",
                steps.len(),
                expected.values.len()
            )
            .into());
        }
        for (step, value) in steps.iter().zip(&expected.values) {
            let (got, want) =
                (got.get(step).ok_or(format!("`{name}` has no step {step:?}"))?, flatten(value));
            let bound =
                expected.tolerance * want.iter().fold(expected.floor, |most, x| most.max(x.abs()));
            if got.len() != want.len()
                || !got.iter().zip(&want).all(|(got, want)| (got - want).abs() <= bound)
            {
                return Err(format!(
                    "`{name}` at step {step:?} is {got:?}, not within {bound:e} of {want:?}"
                )
                .into());
            }
        }
        Ok(())
    }
}

fn flatten(value: &Value) -> Vec<f64> {
    match value {
        Value::Array(items) => items.iter().flat_map(flatten).collect(),
        number => vec![number.as_f64().unwrap_or(f64::NAN)],
    }
}
