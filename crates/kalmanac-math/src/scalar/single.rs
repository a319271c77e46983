//! `f32` with no arithmetic in `f64`, for processors that would do that in software.
//!
//! Constants and settings are `f64` whatever a filter's scalar is, so they are converted here, by
//! their bits. libm computes the functions below in `f64`. These are right to a few roundings of
//! their argument or their value.

use core::f32::consts::{FRAC_2_PI, FRAC_PI_4};

/// The bits of fraction that an `f64` has beyond those of an `f32`.
const EXTRA: u32 = f64::MANTISSA_DIGITS - f32::MANTISSA_DIGITS;

/// The difference between the biases of their exponents, in its place in an `f64`.
const REBIAS: u64 = ((f64::MAX_EXP - f32::MAX_EXP) as u64) << (f64::MANTISSA_DIGITS - 1);

/// The step from one exponent to the next, in the bits of an `f64`.
const ONE: u64 = 1 << (f64::MANTISSA_DIGITS - 1);

/// `value as f32`. It is cold so that it is inlined only for a constant, which then costs nothing.
#[cold]
#[inline]
pub fn narrow(value: f64) -> f32 {
    let (sign, size) = ((value.to_bits() >> 32) as u32 & 1 << 31, value.abs().to_bits());
    let bits = match size.wrapping_sub(REBIAS) {
        digits if (ONE..2 * f32::MAX_EXP as u64 * ONE - ONE).contains(&digits) => {
            rounded(digits, EXTRA)
        }
        _ if size >> 32 == 0 => 0,
        _ => out_of_range(size),
    };
    f32::from_bits(sign | bits)
}

/// `digits` with so many `lost` from their end, to the nearest and ties to even.
#[inline(always)]
fn rounded(digits: u64, lost: u32) -> u32 {
    ((digits + (1 << (lost - 1)) - 1 + (digits >> lost & 1)) >> lost) as u32
}

/// The bits of the `f32` for an `f64` of this `size`, if that is no normal number.
#[cold]
#[inline(never)]
fn out_of_range(size: u64) -> u32 {
    match size {
        _ if size > f64::INFINITY.to_bits() => f32::NAN.to_bits(),
        _ if size >= REBIAS + ONE => f32::INFINITY.to_bits(),
        // A subnormal number loses more bits, and shows its leading one.
        _ => rounded(size % ONE + ONE, (EXTRA + (REBIAS / ONE + 1 - size / ONE) as u32).min(63)),
    }
}

/// `value as f64`.
#[inline(never)]
pub fn widen(value: f32) -> f64 {
    let (sign, size) = (u64::from(value.to_bits() >> 31) << 63, value.abs().to_bits());
    // A subnormal number is shifted until its leading one is the hidden one.
    let shift = size.leading_zeros().saturating_sub(u32::BITS - f32::MANTISSA_DIGITS);
    let bits = match size {
        0 => 0,
        _ if !value.is_finite() => u64::from(size) << EXTRA | f64::INFINITY.to_bits(),
        _ => {
            let lower = u64::from(shift) << (f64::MANTISSA_DIGITS - 1);
            (u64::from(size << shift) << EXTRA) + REBIAS - lower
        }
    };
    f64::from_bits(sign | bits)
}

/// The sine and the cosine, by Taylor's series within an eighth of a turn.
#[inline(never)]
pub fn sin_cos(angle: f32) -> (f32, f32) {
    /// Parts of `π / 2`, with so few digits that their multiples are exact (Cody and Waite).
    const QUARTER: [f32; 3] = [1.570_312_5, 4.837_513e-4, 7.549_79e-8];
    /// From here up, every `f32` is a multiple of four.
    const WHOLE_TURNS: f32 = (1 << 25) as f32;

    let (mut x, mut quarters) = (angle, 0);
    while x.abs() > FRAC_PI_4 * (1.0 + 1.0 / 64.0) {
        let count = x * FRAC_2_PI + 0.5_f32.copysign(x);
        let whole = if count.abs() < WHOLE_TURNS { count as i32 } else { 0 };
        let count = if whole == 0 { count } else { whole as f32 };
        (x, quarters) = (QUARTER.iter().fold(x, |x, part| x - count * part), quarters + whole);
    }
    let series =
        |ratios: [f32; 4]| ratios.iter().fold(1.0, |sum, ratio| 1.0 - sum * (x * x * ratio));
    let sin = x * series([1.0 / 72.0, 1.0 / 42.0, 1.0 / 20.0, 1.0 / 6.0]);
    let cos = 1.0 - x * x * 0.5 * series([1.0 / 90.0, 1.0 / 56.0, 1.0 / 30.0, 1.0 / 12.0]);
    match quarters & 3 {
        0 => (sin, cos),
        1 => (cos, -sin),
        2 => (-sin, -cos),
        _ => (-cos, sin),
    }
}

pub fn sin(x: f32) -> f32 {
    sin_cos(x).0
}

pub fn cos(x: f32) -> f32 {
    sin_cos(x).1
}

pub fn tan(x: f32) -> f32 {
    let (sin, cos) = sin_cos(x);
    sin / cos
}

pub fn sinc(x: f32) -> f32 {
    if x == 0.0 { 1.0 } else { sin(x) / x }
}

pub fn asin(x: f32) -> f32 {
    libm::atan2f(x, libm::sqrtf((1.0 - x) * (1.0 + x)))
}

pub fn exp2(x: f32) -> f32 {
    libm::powf(2.0, x)
}

pub fn cbrt(x: f32) -> f32 {
    // A third has no exact `f32`, which one step of Newton's method makes up for.
    let root = libm::powf(x.abs(), 1.0 / 3.0).copysign(x);
    if root.is_normal() { root + (x / root / root - root) / 3.0 } else { root }
}

pub fn hypot(a: f32, b: f32) -> f32 {
    let (long, short) = if a.abs() > b.abs() { (a.abs(), b.abs()) } else { (b.abs(), a.abs()) };
    if long > short {
        long * libm::sqrtf(1.0 + (short / long) * (short / long))
    } else {
        (long + short) * core::f32::consts::FRAC_1_SQRT_2
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every exponent and both signs, with fractions at the ends and between.
    fn singles() -> impl Iterator<Item = f32> {
        let fractions = [0, 1, 2, 0x12_3457, 0x40_0000, 0x49_0fdb, 0x7f_fffe, 0x7f_ffff];
        (0..512).flat_map(move |top| fractions.map(|low| f32::from_bits(top << 23 | low)))
    }

    #[test]
    fn conversions_have_the_bits_of_a_cast() {
        for x in singles().filter(|x| !x.is_nan()) {
            assert_eq!(widen(x).to_bits(), f64::from(x).to_bits(), "{x:e}");
            let next = if x == f32::MAX { 2f64.powi(128) } else { x.next_up().into() };
            let tie = f64::from(x).midpoint(next);
            for y in [x.into(), tie, tie.next_up(), tie.next_down(), tie * 1e60, tie * 1e-280] {
                assert_eq!(narrow(y).to_bits(), (y as f32).to_bits(), "{y:e}");
            }
        }
        assert!(narrow(f64::NAN).is_nan() && widen(f32::NAN).is_nan());
    }

    #[test]
    fn functions_are_right_to_the_rounding_of_their_argument() {
        let pairs: [(fn(f32) -> f32, fn(f64) -> f64); 7] = [
            (sin, libm::sin),
            (cos, libm::cos),
            (sinc, |x| if x == 0.0 { 1.0 } else { libm::sin(x) / x }),
            (asin, libm::asin),
            (exp2, libm::exp2),
            (cbrt, libm::cbrt),
            (|x| hypot(x, 3.0), |x| libm::hypot(x, 3.0)),
        ];
        let turns = (-4000..4000).map(|k| k as f32 * 0.0157);
        for x in singles().chain(turns).filter(|x| x.is_finite()) {
            for (k, (ours, theirs)) in pairs.into_iter().enumerate() {
                let (got, right) = (ours(x), theirs(x.into()) as f32);
                // Beyond thousands of turns, the multiples of a quarter are no longer exact.
                let far = if k < 3 && x.abs() > 1e4 { x.abs() } else { 0.0 };
                let allowed = 3.0 * f32::EPSILON * (right.abs() + far) + 1e-44;
                let is_same = got == right || got.is_nan() && right.is_nan();
                assert!(
                    is_same || (got - right).abs() <= allowed,
                    "{k}, {x:e}: {got:e}, {right:e}"
                );
            }
        }
        assert!(sin(f32::INFINITY).is_nan() && cos(f32::NAN).is_nan());
        assert!((tan(1.5) / libm::tanf(1.5) - 1.0).abs() < 1e-6);
        assert_eq!([hypot(0.0, 0.0), hypot(f32::INFINITY, 1.0)], [0.0, f32::INFINITY]);
    }
}
