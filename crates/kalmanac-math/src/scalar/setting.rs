//! Range checks on a setting, such as a time step, which is an `f64` whatever the filter's scalar
//! is.
//!
//! On a microcontroller they read its bits, since an `f64` comparison would link a software
//! routine. Other targets compare it, which lets the compiler keep a new model in registers.

use crate::kernel::COMPACT;

/// Whether it is neither infinite nor NaN.
#[inline(always)]
pub fn is_finite(value: f64) -> bool {
    if COMPACT { value.abs().to_bits() < f64::INFINITY.to_bits() } else { value.is_finite() }
}

/// Whether a finite value is below zero.
#[inline(always)]
pub fn is_negative(value: f64) -> bool {
    if COMPACT { value.to_bits() > (-0.0_f64).to_bits() } else { value < 0.0 }
}

/// Whether it is strictly between zero and one.
#[inline(always)]
pub fn is_probability(value: f64) -> bool {
    (1..1_f64.to_bits()).contains(&value.to_bits())
}
