//! The Lorenz-96 system, and a simulated run of it.

use kalmanac::prelude::*;

pub const STATES: usize = 40;

/// The half-width of the localisation, in cells.
pub const HALF_WIDTH: f64 = 1.82 * 4.0;

pub type State = SVector<f64, STATES>;

/// `dxᵢ/dt = (xᵢ₊₁ - xᵢ₋₂) xᵢ₋₁ - xᵢ + 8`, round a ring.
fn rate(x: &State) -> State {
    let ring: [f64; STATES + 3] = std::array::from_fn(|i| x[(i + STATES - 2) % STATES]);
    State::from_fn(|i, _| (ring[i + 3] - ring[i]) * ring[i + 1] - ring[i + 2] + 8.0)
}

/// One cycle: a Runge-Kutta step of 0.05.
fn advance(x: &State) -> State {
    let first = rate(x);
    let second = rate(&(x + first * 0.025));
    let third = rate(&(x + second * 0.025));
    x + (first + (second + third) * 2.0 + rate(&(x + third * 0.05))) * (0.05 / 6.0)
}

pub trait Map: Function<f64, Input = Const<STATES>, Output = Const<STATES>> + Sync {}

impl<G: Function<f64, Input = Const<STATES>, Output = Const<STATES>> + Sync> Map for G {}

pub fn prior() -> Result<Gaussian<f64, Const<STATES>>, Error> {
    Gaussian::around(State::ith(0, 1.0), &Noise::from_variances([0.001; STATES])?)
}

/// A motion with no noise, and a sensor that reads every state.
pub fn models() -> Result<(Motion<f64, impl Map>, Sensor<f64, impl Map>), Error> {
    let sensor = Sensor::new(from_fn(|x: &State| *x), Noise::from_variances([1.0; STATES])?);
    Ok((Motion::new(from_fn(advance), Noise::zero(Const)), sensor))
}

/// The true state and the reading of each cycle.
pub fn simulate(cycles: usize) -> Result<Vec<(State, State)>, Error> {
    let ((motion, sensor), mut world) = (models()?, Simulator::new(96));
    let mut truth = world.draw(&prior()?)?;
    let cycle = |_| {
        truth = world.step(&truth, &motion)?;
        Ok((truth, world.read(&truth, &sensor)?))
    };
    (0..cycles).map(cycle).collect()
}
