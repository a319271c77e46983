//! What every checkpoint shares: names, and points as numbers.

use alloc::string::String;
use alloc::vec::Vec;
use core::cell::RefCell;

use kalmanac_math::pool::Pooled;
use kalmanac_math::{Float, Size};
use nalgebra::Dim;
use serde::de;

pub use super::envelope::{Format, State};
pub use super::source::Source;
use crate::check;
use crate::error::Error;
use crate::space::{Space, converted, moved, origin_of};

/// `f32` or `f64`.
pub fn scalar_name<T: Float>() -> &'static str {
    if T::EPSILON == f64::EPSILON { "f64" } else { "f32" }
}

/// What [`Space::write_name`] writes.
pub(super) fn space_name<X: Space>() -> String {
    let mut name = String::new();
    // Writing to a string cannot fail.
    let _ = X::write_name(&mut name);
    name
}

/// The numbers that a point stores, in the order that its space casts them. With several lists,
/// they begin with the length of each.
pub fn numbers<T: Float, X: Space>(point: &X::Point<T>) -> Vec<f64> {
    let layout = X::layout(point);
    let lengths = layout.lists().iter().filter(|_| X::LISTS > 1).map(|list| list.len as f64);
    let numbers = RefCell::new(Vec::from_iter(lengths));
    converted::<T, T, X>(point, |number| {
        numbers.borrow_mut().push(number.to_f64());
        number
    });
    numbers.into_inner()
}

/// The point with these `stored` [`numbers`], and `size` degrees of freedom.
///
/// # Errors
/// If the numbers are too few or too many, not finite, or foreign and not on the manifold.
pub fn point<T: Float, X: Space>(
    quantity: &'static str,
    size: usize,
    stored: &[f64],
    source: Source,
) -> Result<X::Point<T>, Error> {
    check::size("the state", X::Dim::FIXED.unwrap_or(size), size)?;
    if X::Dim::FIXED.is_none() && size > stored.len() {
        return Err(Error::WrongSize { quantity, expected: size, found: stored.len() });
    }
    let (lengths, values) =
        stored.split_at(if X::LISTS > 1 { X::LISTS.min(stored.len()) } else { 0 });
    let origin = match lengths {
        [] => Pooled(X::origin::<T>(X::Dim::from_usize(size))),
        _ => {
            for &len in lengths {
                let is_a_count = len == len as usize as f64 && len <= size as f64;
                check::range("the length of a list", len, is_a_count, "a count of its items")?;
            }
            let least = X::layout(&X::origin::<T>(X::Dim::from_usize(0)));
            origin_of::<T, X>(&least.with_lengths(|k| lengths.get(k).map_or(0, |&n| n as usize)))
        }
    };
    check::size("the state", X::dim(&origin.0).value(), size)?;
    check::size(quantity, numbers::<T, X>(&origin).len(), stored.len())?;
    let left = RefCell::new(values.iter());
    let point = converted::<T, T, X>(&origin, |_| {
        T::of(left.borrow_mut().next().copied().unwrap_or(f64::NAN))
    });
    crate::space::check_finite::<T, X>(quantity, &point)?;
    source.check(|| on_manifold::<T, X>(&point))?;
    Ok(point.0.clone())
}

/// A zero step leaves a point of the manifold where it is, and moves any other onto it.
fn on_manifold<T: Float, X: Space>(point: &X::Point<T>) -> Result<(), Error> {
    let projected = moved::<T, X>(point, &alloc::vec![T::zero(); X::dim(point).value()]);
    for (stored, projected) in numbers::<T, X>(point).into_iter().zip(numbers::<T, X>(&projected)) {
        check::range(
            "a stored number",
            stored,
            libm::fabs(stored - projected) <= libm::cbrt(T::EPSILON) * (1.0 + libm::fabs(stored)),
            "part of a point on its manifold, such as a unit quaternion",
        )?;
    }
    Ok(())
}

/// A logarithm as it is stored. JSON has no minus infinity, so that is `None`.
pub fn stored_log(log: f64) -> Option<f64> {
    (log != f64::NEG_INFINITY).then_some(log)
}

/// The logarithm that [`stored_log`] stored.
pub fn loaded_log(log: Option<f64>) -> f64 {
    log.unwrap_or(f64::NEG_INFINITY)
}

/// Requires that a checkpoint is loaded as `what` it was saved as.
pub fn same<E: de::Error>(what: &str, found: &str, wanted: &str) -> Result<(), E> {
    (found == wanted).then_some(()).ok_or_else(|| {
        E::custom(format_args!(
            "the checkpoint's {what} is `{found}`, but it is being loaded as `{wanted}`; load it \
             as it was saved"
        ))
    })
}

/// A failed check, as serde's error.
pub fn invalid<E: de::Error>(error: Error) -> E {
    E::custom(format_args!("the checkpoint is invalid: {error}"))
}
