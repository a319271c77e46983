//! What every checkpoint shares: points as numbers, and the envelope around a filter's state.

use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::cell::RefCell;
use core::fmt;
use core::marker::PhantomData;

use kalmanac_math::{Float, Size};
use nalgebra::Dim;
use serde::de::{self, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde::ser::SerializeStruct;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::stored::{known, present};
use crate::check;
use crate::error::Error;
use crate::space::{Space, converted, moved};

/// `f32` or `f64`.
pub fn scalar_name<T: Float>() -> &'static str {
    if T::EPSILON == f64::EPSILON { "f64" } else { "f32" }
}

/// The numbers that a point stores, in the order that its space casts them.
pub fn numbers<T: Float, X: Space>(point: &X::Point<T>) -> Vec<f64> {
    let numbers = RefCell::new(Vec::new());
    converted::<T, T, X>(point, |number| {
        numbers.borrow_mut().push(number.to_f64());
        number
    });
    numbers.into_inner()
}

/// The way back, for a point with `size` degrees of freedom.
///
/// # Errors
/// If the numbers are too few or too many, not finite, or not on the manifold.
pub fn point<T: Float, X: Space>(
    quantity: &'static str,
    size: usize,
    stored: &[f64],
) -> Result<X::Point<T>, Error> {
    check::size("the state", X::Dim::FIXED.unwrap_or(size), size)?;
    if X::Dim::FIXED.is_none() && size > stored.len() {
        return Err(Error::WrongSize { quantity, expected: size, found: stored.len() });
    }
    let origin = X::origin::<T>(X::Dim::from_usize(size));
    check::size("the state", X::dim(&origin).value(), size)?;
    check::size(quantity, numbers::<T, X>(&origin).len(), stored.len())?;
    let left = RefCell::new(stored.iter());
    let point = converted::<T, T, X>(&origin, |_| {
        T::of(left.borrow_mut().next().copied().unwrap_or(f64::NAN))
    });
    crate::space::check_finite::<T, X>(quantity, &point)?;
    // A zero step leaves a point of the manifold where it is, and moves any other onto it.
    let projected = numbers::<T, X>(&moved::<T, X>(&point, &alloc::vec![T::zero(); size]));
    for (&stored, projected) in stored.iter().zip(projected) {
        check::range(
            "a stored number",
            stored,
            libm::fabs(stored - projected) <= libm::cbrt(T::EPSILON) * (1.0 + libm::fabs(stored)),
            "part of a point on its manifold, such as a unit quaternion",
        )?;
    }
    Ok(point.0.clone())
}

/// A logarithm as it is stored. JSON has no minus infinity, so that is `None`.
pub fn stored_log(log: f64) -> Option<f64> {
    (log != f64::NEG_INFINITY).then_some(log)
}

/// The way back.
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

/// The name and the version of one kind of checkpoint, which is `{version, kind, state}`.
#[derive(Clone, Copy, Debug)]
pub struct Format {
    /// Such as `bank`.
    pub kind: &'static str,
    /// The one that is written.
    pub version: u32,
}

const FIELDS: &[&str] = &["version", "kind", "state"];

impl Format {
    /// Writes `state` in its envelope.
    pub fn save<S: Serializer>(self, state: &impl Serialize, to: S) -> Result<S::Ok, S::Error> {
        let mut fields = to.serialize_struct("Checkpoint", FIELDS.len())?;
        fields.serialize_field("version", &self.version)?;
        fields.serialize_field("kind", self.kind)?;
        fields.serialize_field("state", state)?;
        fields.end()
    }

    /// Reads the state. Another version or kind is named as such, in any order of the keys.
    pub fn load<'de, V: Deserialize<'de>, D: Deserializer<'de>>(
        self,
        from: D,
    ) -> Result<V, D::Error> {
        from.deserialize_struct("Checkpoint", FIELDS, Opener(self, PhantomData))
    }
}

/// A value that came before the version, which may yet explain what is wrong with it. Being
/// untagged has serde read it to its end first.
#[derive(Deserialize)]
#[serde(untagged)]
enum Early<V> {
    Read(Attempt<V>),
}

struct Attempt<V>(Result<V, String>);

impl<'de, V: Deserialize<'de>> Deserialize<'de> for Attempt<V> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Ok(Self(V::deserialize(from).map_err(|error| error.to_string())))
    }
}

struct Opener<V>(Format, PhantomData<V>);

impl<'de, V: Deserialize<'de>> Visitor<'de> for Opener<V> {
    type Value = V;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a checkpoint of the kind `{}`", self.0.kind)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut fields: A) -> Result<V, A::Error> {
        known(present(fields.next_element()?, "version")?, self.0.version)?;
        same("kind", &present::<String, _>(fields.next_element()?, "kind")?, self.0.kind)?;
        present(fields.next_element()?, "state")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<V, A::Error> {
        let (mut version, mut kind, mut state, mut stray) = (None, None, None, None);
        while let Some(key) = map.next_key::<String>()? {
            match key.as_str() {
                "version" if version.is_none() => {
                    version = Some(known(map.next_value()?, self.0.version)?);
                }
                "kind" if kind.is_none() => kind = Some(map.next_value::<String>()?),
                "state" if state.is_none() => {
                    let is_ours = version.is_some() && kind.as_deref() == Some(self.0.kind);
                    state = Some(match is_ours {
                        true => Ok(map.next_value()?),
                        false => map.next_value().map(|Early::Read(Attempt(state))| state)?,
                    });
                }
                _ => (stray, _) = (stray.or(Some(key)), map.next_value::<IgnoredAny>()?),
            }
        }
        present(version, "version")?;
        same("kind", &present(kind, "kind")?, self.0.kind)?;
        if let Some(key) = stray {
            let fault = format_args!("the checkpoint's field `{key}` is unknown or repeated");
            return Err(de::Error::custom(fault));
        }
        present(state, "state")?.map_err(de::Error::custom)
    }
}
