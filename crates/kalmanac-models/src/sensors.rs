//! Sensors on a vector state.
//!
//! Each takes the size of the state, and the indices in it of the coordinates that it sees:
//! `[0, 2]` for a planar [`ConstantVelocity`](crate::ConstantVelocity). Each returns an error if an
//! index is out of range or the station is not finite.

use kalmanac_core::backend::check;
use kalmanac_core::nalgebra::{Const, SVector, U1, U2, Vector1, Vector2};
use kalmanac_core::{
    Differentiable, Error, Float, LinearSensor, Noise, Real, Sensor, Size, Vector,
};
use kalmanac_math::pool::tabulate;

/// Where a target is in the state, and where it is seen from.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Sight<N, const D: usize> {
    states: N,
    axes: [usize; D],
    station: [f64; D],
}

impl<N: Size, const D: usize> Sight<N, D> {
    fn new(states: N, axes: [usize; D], station: [f64; D]) -> Result<Self, Error> {
        check::count("the number of states", states.value(), usize::MAX)?;
        if let Some(index) = axes.into_iter().find(|&axis| axis >= states.value()) {
            return Err(Error::NoSuchComponent { index, size: states.value() });
        }
        crate::check_settings("the station", &station)?;
        Ok(Self { states, axes, station })
    }

    #[inline(always)]
    fn line<S: Real>(&self, x: &Vector<S, N>) -> SVector<S, D> {
        SVector::from(core::array::from_fn(|i| x[self.axes[i]] - self.station[i]))
    }
}

macro_rules! sighting {
    (
        $doc:literal,
        $name:ident[$($generics:tt)*][$($arguments:tt)*]($($field:ty),*) -> $size:ty,
        |$this:ident, $x:ident| $body:expr
    ) => {
        #[doc = $doc]
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub struct $name<N, $($generics)*>($($field),*);

        impl<N: Size, $($generics)*> Differentiable for $name<N, $($arguments)*> {
            type Input = N;
            type Output = $size;

            #[inline]
            fn eval<S: Real>(&self, $x: &Vector<S, N>) -> Vector<S, $size> {
                let $this = self;
                $body
            }

            fn input_size(&self) -> Option<usize> {
                Some(self.0.states.value())
            }
        }
    };
}

sighting!(
    "The function of [`range`].",
    Range[const D: usize][D](Sight<N, D>) -> U1,
    |this, x| Vector1::new(this.0.line(x).norm())
);

sighting!(
    "The function of [`bearing`].",
    Bearing[][](Sight<N, 2>) -> U1,
    |this, x| {
        let line = this.0.line(x);
        Vector1::new(line.y.atan2(line.x))
    }
);

sighting!(
    "The function of [`range_bearing`].",
    RangeBearing[][](Sight<N, 2>) -> U2,
    |this, x| {
        let line = this.0.line(x);
        Vector2::new(line.norm(), line.y.atan2(line.x))
    }
);

sighting!(
    "The function of [`range_rate`].",
    RangeRate[const D: usize][D](Sight<N, D>, Sight<N, D>) -> U1,
    |this, x| {
        let line = this.0.line(x);
        Vector1::new(line.dot(&this.1.line(x)) / line.norm())
    }
);

/// A sensor that reads the components `axes` of the state. They need not be positions.
pub fn position<T: Float, N: Size, const D: usize>(
    states: N,
    axes: [usize; D],
    noise: Noise<T, Const<D>>,
) -> Result<LinearSensor<T, Const<D>, N>, Error> {
    Sight::new(states, axes, [0.0; D])?;
    check::table("the number of entries in the sensor's matrix", D, states.value())?;
    Sensor::linear(
        &tabulate(Const::<D>, states, |i, j| if axes[i] == j { T::one() } else { T::zero() }).0,
        noise,
    )
}

/// A sensor that reads the distance from `station` to the position in the components `axes`.
pub fn range<T: Float, N: Size, const D: usize>(
    states: N,
    axes: [usize; D],
    station: [f64; D],
    noise: Noise<T, U1>,
) -> Result<Sensor<T, Range<N, D>>, Error> {
    Ok(Sensor::new(Range(Sight::new(states, axes, station)?), noise))
}

/// A sensor that reads the angle from `station` to the position in the components `axes`.
pub fn bearing<T: Float, N: Size>(
    states: N,
    axes: [usize; 2],
    station: [f64; 2],
    noise: Noise<T, U1>,
) -> Result<Sensor<T, Bearing<N>>, Error> {
    Sensor::new(Bearing(Sight::new(states, axes, station)?), noise).with_angle(0)
}

/// A sensor that reads the distance and then the angle from `station` to the position in the
/// components `axes`.
pub fn range_bearing<T: Float, N: Size>(
    states: N,
    axes: [usize; 2],
    station: [f64; 2],
    noise: Noise<T, U2>,
) -> Result<Sensor<T, RangeBearing<N>>, Error> {
    Sensor::new(RangeBearing(Sight::new(states, axes, station)?), noise).with_angle(1)
}

/// A sensor that reads how fast the distance from a fixed `station` grows. `axes` and `velocities`
/// are the indices of the position and the velocity in the state.
pub fn range_rate<T: Float, N: Size, const D: usize>(
    states: N,
    axes: [usize; D],
    velocities: [usize; D],
    station: [f64; D],
    noise: Noise<T, U1>,
) -> Result<Sensor<T, RangeRate<N, D>>, Error> {
    Ok(Sensor::new(
        RangeRate(Sight::new(states, axes, station)?, Sight::new(states, velocities, [0.0; D])?),
        noise,
    ))
}
