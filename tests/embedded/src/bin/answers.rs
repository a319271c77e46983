//! The kernels that only a bare target takes, on both sides of each switch of size.

#![no_std]
#![no_main]

use firmware::board::{self, Budget};
use firmware::checks::{matches_the_textbook, takes_hard_steps};
use kalmanac::prelude::*;
use kalmanac::{Covariance, Joseph, Number, Space, impl_point};

#[cortex_m_rt::entry]
fn main() -> ! {
    board::run("answers", check, Budget::ANY)
}

fn check() -> Result<bool, Error> {
    Ok(matches_the_textbook::<Covariance, 6, 3>(Kf)?
        && matches_the_textbook::<Covariance, 15, 3>(Kf)?
        && matches_the_textbook::<Covariance, 25, 2>(Kf)?
        && matches_the_textbook::<Joseph, 2, 7>(Ukf::default())?
        && matches_the_textbook::<SquareRoot, 7, 5>(Kf)?
        && matches_the_textbook::<Ud, 4, 2>(Kf)?
        && matches_the_textbook::<Ud, 9, 7>(Ukf::default())?
        && matches_the_textbook::<Ud, 15, 3>(Kf)?
        && matches_the_textbook::<Information, 3, 2>(Kf)?
        && takes_hard_steps::<Ud, 4, 2>()?
        && takes_hard_steps::<Ud, 15, 3>()?
        && transports_a_covariance())
}

/// The rotations again, with their transport left to autodiff.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Attitude<S: Number = f64>(UnitQuaternion<S>);

impl_point!(Attitude);

impl Space for Attitude {
    type Dim = U3;
    type Point<S: Number> = Attitude<S>;

    fn dim<S: Number>(_: &Attitude<S>) -> U3 {
        U3
    }
    fn origin<S: Number>(_: U3) -> Attitude<S> {
        Attitude(UnitQuaternion::identity())
    }
    fn plus<S: Number>(point: &mut Attitude<S>, step: &[S]) {
        So3::plus(&mut point.0, step)
    }
    fn minus<S: Number>(to: &Attitude<S>, from: &Attitude<S>, step: &mut [S]) {
        So3::minus(&to.0, &from.0, step)
    }
    fn cast<A: Number, B: Number>(
        from: &Attitude<A>,
        to: &mut Attitude<B>,
        convert: impl Fn(A) -> B + Copy,
    ) {
        So3::cast(&from.0, &mut to.0, convert)
    }
}

fn transports_a_covariance() -> bool {
    let (start, step, mut gap) =
        (UnitQuaternion::identity(), [0.3_f32, -0.5, 0.2], Matrix3::<f32>::zeros());
    So3::transport(&start, &step, &mut |i, j, value| gap[(i, j)] += value);
    Attitude::transport(&Attitude(start), &step, &mut |i, j, value| gap[(i, j)] -= value);
    gap.norm() < 1e-4
}
