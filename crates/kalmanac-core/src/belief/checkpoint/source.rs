//! Telling the numbers that Kalmanac wrote from any others.
//!
//! Rounding builds up over a run. A covariance can end slightly indefinite, and probabilities can
//! miss a sum of one, by amounts that no fixed tolerance bounds. The filter goes on from those
//! numbers, so its checkpoint must load. A file therefore carries a fingerprint of its numbers, and
//! only one that does not match it is held to the tolerances for input.

use crate::error::Error;

/// Where the numbers of a checkpoint come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// They are those that were saved.
    Own,
    /// They have been changed since, or have no fingerprint.
    Foreign,
}

impl Source {
    pub(super) fn of(stored: Option<u32>, found: u32) -> Self {
        if stored == Some(found) { Self::Own } else { Self::Foreign }
    }

    /// Runs a check that rounding alone could fail, unless the numbers are our own.
    pub fn check(self, check: impl FnOnce() -> Result<(), Error>) -> Result<(), Error> {
        if self == Self::Own { Ok(()) } else { check() }
    }
}

/// The low bits that each number is rounded by, which leaves the digits of an `f32`. A parser that
/// is off in the last bit of an `f64` then finds the same fingerprint, nearly always.
const ROUNDED_BITS: u32 = f64::MANTISSA_DIGITS - f32::MANTISSA_DIGITS;

/// Fowler, Noll and Vo's hash, FNV-1a, of `numbers` and of the `names` that give them their
/// meaning. It has 32 bits, which every JSON parser keeps.
pub(super) fn fingerprint(names: &[&str], numbers: impl Iterator<Item = f64>) -> u32 {
    // Adding zero drops the sign of a zero, as some parsers do.
    let rounded = |number: f64| {
        (number + 0.0).to_bits().wrapping_add(1 << (ROUNDED_BITS - 1)) >> ROUNDED_BITS
    };
    let names = names.iter().flat_map(|name| name.bytes());
    let bytes = names.chain(numbers.flat_map(|number| rounded(number).to_le_bytes()));
    bytes.fold(0x811c_9dc5, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193))
}
