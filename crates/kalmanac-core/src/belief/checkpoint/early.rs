//! Buffers the value of a checkpoint's field that arrives out of order, until its type is known.
//!
//! Serde has such a buffer for untagged enums, but it cannot return numbers once any crate in the
//! build has turned on serde_json's `arbitrary_precision`.

use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;

use serde::de::value::{Error, MapAccessDeserializer, MapDeserializer, SeqDeserializer};
use serde::de::{self, IntoDeserializer, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

/// With `arbitrary_precision`, serde_json gives a number as a map from this key to its digits.
const DIGITS: &str = "$serde_json::private::Number";

/// Any value of a format that describes itself.
pub enum Early {
    Null,
    Bool(bool),
    Unsigned(u64),
    Signed(i64),
    Float(f64),
    Text(String),
    Bytes(Vec<u8>),
    List(Vec<Early>),
    Map(Vec<(Early, Early)>),
}

impl<'de> Deserialize<'de> for Early {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(Keeper)
    }
}

struct Keeper;

macro_rules! keep {
    ($($method:ident($given:ty) => $variant:ident,)*) => {$(
        fn $method<E>(self, value: $given) -> Result<Early, E> {
            Ok(Early::$variant(value.into()))
        }
    )*};
}

impl<'de> Visitor<'de> for Keeper {
    type Value = Early;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    keep! {
        visit_bool(bool) => Bool,
        visit_u64(u64) => Unsigned,
        visit_i64(i64) => Signed,
        visit_f64(f64) => Float,
        visit_str(&str) => Text,
        visit_bytes(&[u8]) => Bytes,
    }

    fn visit_unit<E>(self) -> Result<Early, E> {
        Ok(Early::Null)
    }

    fn visit_none<E>(self) -> Result<Early, E> {
        Ok(Early::Null)
    }

    fn visit_some<D: Deserializer<'de>>(self, value: D) -> Result<Early, D::Error> {
        Early::deserialize(value)
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, value: D) -> Result<Early, D::Error> {
        Early::deserialize(value)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Early, A::Error> {
        let items = core::iter::from_fn(|| list.next_element().transpose());
        items.collect::<Result<_, _>>().map(Early::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Early, A::Error> {
        let entries = core::iter::from_fn(|| map.next_entry().transpose());
        let entries = entries.collect::<Result<Vec<_>, _>>()?;
        match entries.as_slice() {
            [(Early::Text(key), Early::Text(digits))] if key == DIGITS => {
                digits.parse().map(Early::Float).map_err(de::Error::custom)
            }
            _ => Ok(Early::Map(entries)),
        }
    }
}

impl<'de> Deserializer<'de> for Early {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self {
            Self::Null => visitor.visit_unit(),
            Self::Bool(value) => visitor.visit_bool(value),
            Self::Unsigned(value) => visitor.visit_u64(value),
            Self::Signed(value) => visitor.visit_i64(value),
            Self::Float(value) => visitor.visit_f64(value),
            Self::Text(value) => visitor.visit_string(value),
            Self::Bytes(value) => visitor.visit_byte_buf(value),
            Self::List(items) => SeqDeserializer::new(items.into_iter()).deserialize_any(visitor),
            Self::Map(pairs) => MapDeserializer::new(pairs.into_iter()).deserialize_any(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self {
            Self::Null => visitor.visit_none(),
            value => visitor.visit_some(value),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    /// A variant is its name, or a map from its name to its contents.
    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        match self {
            Self::Text(name) => visitor.visit_enum(name.into_deserializer()),
            Self::Map(pairs) if pairs.len() == 1 => {
                let pair = MapDeserializer::new(pairs.into_iter());
                visitor.visit_enum(MapAccessDeserializer::new(pair))
            }
            other => other.deserialize_any(visitor),
        }
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf unit
        unit_struct seq tuple tuple_struct map struct identifier ignored_any
    }
}

impl IntoDeserializer<'_> for Early {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}
