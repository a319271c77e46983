//! Programs written from the manual alone, as a new user would write them.

mod custom_sensor;
mod fitted;
mod generic;
mod gps;
mod odometry;
mod sightings;
mod uneven_steps;
