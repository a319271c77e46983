//! The firmware's navigator in `f64`, which `.ci/targets` compares it with.

#[path = "../../embedded/src/flight.rs"]
mod flight;
#[path = "../../embedded/src/navigator.rs"]
mod navigator;

type Scalar = f64;

fn main() -> Result<(), kalmanac::Error> {
    let outcome = flight::fly()?;
    outcome.rows().for_each(|[error, std_dev]| println!("state {error} {std_dev}"));
    assert!(outcome.is_right());
    Ok(())
}
