//! Sums of costs with an exact integer part, so that a huge gate, or a huge cost that stands for
//! "never", does not round away the small costs.

use std::ops::{Add, Sub};

/// The largest cost is scaled to about this power of two, so that it is a whole number.
const COST_BITS: i32 = 59;

/// A gate of this power of two, so scaled, is as good as an infinite one: it is worth more than the
/// costs of [`MAX_TRACKS`](crate::MAX_TRACKS) pairs can differ by.
const GATE_BITS: i32 = 92;

/// A price sums only a few fractional parts for each row, so their sum never comes near this. If
/// two integer parts differ by more, they alone decide a comparison.
const BEYOND_FRACTIONS: i128 = 1 << 40;

/// The square root of the power of two that scales the costs. The power itself could overflow.
#[derive(Clone, Copy)]
pub struct Scale(f64);

impl Scale {
    /// The scale for these costs, which are finite.
    pub fn of(costs: impl Iterator<Item = f64>) -> Self {
        let largest = costs.fold(f64::MIN_POSITIVE, |most, cost| most.max(cost.abs()));
        Self(2_f64.powi((COST_BITS - largest.log2() as i32).div_euclid(2)))
    }

    /// One of those costs, scaled.
    pub fn cost(self, cost: f64) -> Cost {
        let scaled = cost * self.0 * self.0;
        let whole = scaled as i64;
        Cost { whole, fraction: scaled - whole as f64 }
    }

    /// The price of leaving a row out.
    pub fn gate(self, gate: f64) -> Price {
        let most = 2_f64.powi(GATE_BITS);
        let scaled = (gate * self.0 * self.0).clamp(-most, most);
        Price { whole: scaled as i128, fraction: scaled.fract() }
    }
}

/// The [`Price`] of one pair, in half the memory.
#[derive(Clone, Copy)]
pub struct Cost {
    whole: i64,
    fraction: f64,
}

impl From<Cost> for Price {
    #[inline]
    fn from(Cost { whole, fraction }: Cost) -> Self {
        Self { whole: whole.into(), fraction }
    }
}

/// The number `whole + fraction`. The integer part adds exactly.
#[derive(Clone, Copy, Debug, Default)]
pub struct Price {
    whole: i128,
    fraction: f64,
}

impl Price {
    #[inline]
    pub fn is_below(self, other: Self) -> bool {
        match self.whole - other.whole {
            whole if whole < -BEYOND_FRACTIONS => true,
            BEYOND_FRACTIONS.. => false,
            whole => (whole as i64 as f64) < other.fraction - self.fraction,
        }
    }
}

impl Add for Price {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        Self { whole: self.whole + other.whole, fraction: self.fraction + other.fraction }
    }
}

impl Sub for Price {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        Self { whole: self.whole - other.whole, fraction: self.fraction - other.fraction }
    }
}
