//! The units that a header may name, as in `Time (ms)`.

/// What a column measures, and the unit in which it is returned. A header that names no unit is
/// taken to be in this one.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub enum Unit {
    /// A pure number, such as a count or a score.
    Plain,
    Pixels,
    Seconds,
    Metres,
    MetresPerSecond,
    MetresPerSecondSquared,
    Radians,
    RadiansPerSecond,
}

const DEGREES_PER_RADIAN: f64 = 180.0 / std::f64::consts::PI;

/// In m/s². It defines the unit `g`, whatever the local gravity.
const STANDARD_GRAVITY: f64 = 9.80665;

impl Unit {
    /// The spellings of each unit of this kind, and how many of it make one of `self`.
    fn family(self) -> &'static [(&'static [&'static str], f64)] {
        match self {
            Self::Plain => &[(&["-", "#", "no.", "0-1"], 1.0), (&["%"], 100.0)],
            Self::Pixels => &[(&["px", "pixel", "pixels"], 1.0)],
            Self::Seconds => &[
                (&["s", "sec", "secs", "second", "seconds"], 1.0),
                (&["ms", "msec", "milliseconds"], 1e3),
                // The micro sign and the Greek letter look alike.
                (&["us", "\u{b5}s", "\u{3bc}s", "usec", "microseconds"], 1e6),
                (&["ns", "nsec", "nanoseconds"], 1e9),
                (&["min", "minutes"], 1.0 / 60.0),
            ],
            Self::Metres => &[
                (&["m", "metre", "metres", "meter", "meters"], 1.0),
                (&["cm"], 1e2),
                (&["mm"], 1e3),
                (&["km"], 1e-3),
                (&["ft", "feet"], 1.0 / 0.3048),
            ],
            Self::MetresPerSecond => {
                &[(&["m/s"], 1.0), (&["cm/s"], 1e2), (&["mm/s"], 1e3), (&["km/h"], 3.6)]
            }
            Self::MetresPerSecondSquared => {
                &[(&["m/s^2", "m/s²", "m/s2", "m/s/s"], 1.0), (&["g"], 1.0 / STANDARD_GRAVITY)]
            }
            Self::Radians => {
                &[(&["rad", "radians"], 1.0), (&["deg", "°", "degrees"], DEGREES_PER_RADIAN)]
            }
            Self::RadiansPerSecond => &[
                (&["rad/s", "rad/sec"], 1.0),
                (&["deg/s", "deg/sec", "°/s", "dps"], DEGREES_PER_RADIAN),
            ],
        }
    }

    /// How many of the unit that a header names make one of `self`, if it is of this kind.
    pub(super) fn divisor(self, written: &str) -> Option<f64> {
        let known = self.family().iter().find(|(spellings, _)| spellings.contains(&written));
        known.map(|&(_, divisor)| divisor).or(written.is_empty().then_some(1.0))
    }

    /// The units of this kind, listed for a message.
    pub(super) fn choices(self) -> String {
        let quoted = self.family().iter().map(|(spellings, _)| format!("`{}`", spellings[0]));
        Vec::from_iter(quoted).join(" or ")
    }
}
