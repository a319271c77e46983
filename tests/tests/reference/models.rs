//! The models that case files can name.

use kalmanac::prelude::*;
use kalmanac_tests::Map;

use crate::case::{Case, Outcome, Table};

/// The motion, sensor and reading of each step.
pub type Steps<G> = Vec<(Motion<f64, G>, Sensor<f64, G>, Vec<Option<f64>>)>;

pub fn linear(case: &Case, params: &Table) -> Outcome<Steps<Map>> {
    let data = case.data()?;
    let step = |(k, y): (usize, &Vec<Option<f64>>)| {
        let mut motion = Motion::linear(params.matrix("F", k)?, params.noise("Q", k)?)?;
        if let Some(inputs) = &data.u {
            let input = inputs.get(k).ok_or("`u` is shorter than `y`")?;
            motion = motion.controlled(&params.matrix("B", k)?, &DVector::from(input.clone()))?;
        }
        Ok((
            motion,
            with_angles(Sensor::linear(params.matrix("H", k)?, params.noise("R", k)?)?, params)?,
            y.clone(),
        ))
    };
    data.y.iter().enumerate().map(step).collect()
}

pub fn with_angles<G: Function<f64>>(
    sensor: Sensor<f64, G>,
    params: &Table,
) -> Outcome<Sensor<f64, G>> {
    let angles: Vec<usize> =
        if params.has("angle_components") { params.get("angle_components")? } else { vec![] };
    Ok(angles.into_iter().try_fold(sensor, Sensor::with_angle)?)
}

#[derive(Clone, Copy)]
pub enum Curve {
    Pendulum { dt: f64, g: f64 },
    Sine,
    Turn { dt: f64 },
    Still,
    RangeBearing { north: usize },
}

impl Differentiable for Curve {
    type Input = Dyn;
    type Output = Dyn;

    fn eval<S: Real>(&self, x: &DVector<S>) -> DVector<S> {
        match *self {
            Self::Pendulum { dt, g } => dvector![x[0] + x[1] * dt, x[1] - x[0].sin() * (dt * g)],
            Self::Sine => dvector![x[0].sin()],
            Self::Turn { dt } => {
                let (s, c) = (x[4] * dt).sin_cos();
                let (a, b) = (s / x[4], (S::one() - c) / x[4]);
                dvector![
                    x[0] + a * x[1] - b * x[3],
                    c * x[1] - s * x[3],
                    x[2] + b * x[1] + a * x[3],
                    s * x[1] + c * x[3],
                    x[4]
                ]
            }
            Self::Still => x.clone(),
            Self::RangeBearing { north } => dvector![x[0].hypot(x[north]), x[north].atan2(x[0])],
        }
    }
}

pub fn nonlinear(case: &Case, params: &Table) -> Outcome<Steps<Curve>> {
    let (f, h) = match case.model.kind.as_str() {
        "pendulum" => (Curve::Pendulum { dt: params.get("dt")?, g: params.get("g")? }, Curve::Sine),
        "coordinated_turn" => {
            (Curve::Turn { dt: params.get("dt")? }, Curve::RangeBearing { north: 2 })
        }
        "static_range_bearing" => (Curve::Still, Curve::RangeBearing { north: 1 }),
        other => return Err(format!("unknown model `{other}`").into()),
    };
    let step = |(k, y): (usize, &Vec<Option<f64>>)| {
        Ok((
            Motion::new(f, params.noise("Q", k)?),
            with_angles(Sensor::new(h, params.noise("R", k)?), params)?,
            y.clone(),
        ))
    };
    case.data()?.y.iter().enumerate().map(step).collect()
}

#[derive(Clone)]
pub enum Unicycle {
    Drive { distance: f64, turn_rate: f64, dt: f64 },
    Beacons(Vec<[f64; 2]>),
}

impl Parametric for Unicycle {
    type Input = Dyn;
    type Parameters = Dyn;
    type Output = Dyn;

    fn eval<S: Real>(&self, x: &DVector<S>, noise: &DVector<S>) -> DVector<S> {
        match self {
            &Self::Drive { distance, turn_rate, dt } => {
                let (d, t) = ((noise[0] + 1.0) * distance, (noise[1] + turn_rate) * dt);
                dvector![
                    x[0] + d * (x[2] + t * 0.5).cos(),
                    x[1] + d * (x[2] + t * 0.5).sin(),
                    x[2] + t
                ]
            }
            Self::Beacons(beacons) => DVector::from_fn(beacons.len(), |i, _| {
                (x[0] - beacons[i][0]).hypot(x[1] - beacons[i][1]) * (noise[i] + 1.0)
                    + noise[beacons.len()]
            }),
        }
    }
}

pub fn unicycle(case: &Case, params: &Table) -> Outcome<Steps<kalmanac::WithNoise<f64, Unicycle>>> {
    let (data, dt): (_, f64) = (case.data()?, params.get("dt")?);
    let step = |(k, (y, u)): (usize, (&Vec<Option<f64>>, &Vec<f64>))| {
        let drive = Unicycle::Drive { distance: dt * u[0], turn_rate: u[1], dt }
            .with_noise(params.noise("Q", k)?);
        let beacons = Unicycle::Beacons(params.get("beacons")?).with_noise(params.noise("R", k)?);
        Ok((
            Motion::new(drive, Noise::zero(Dyn(3))),
            Sensor::new(beacons, Noise::zero(Dyn(y.len()))),
            y.clone(),
        ))
    };
    data.y
        .iter()
        .zip(data.u.as_ref().ok_or("the unicycle needs `u`")?)
        .enumerate()
        .map(step)
        .collect()
}
