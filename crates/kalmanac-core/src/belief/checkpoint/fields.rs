//! Reading a checkpoint's fields in the order of writing, whatever order the file has them in.
//!
//! The version is therefore read first, so a file from a newer version is reported as that, and not
//! by some error in its contents.

use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;

use serde::de::{Error, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::early::Early;

/// The version that is written. Each adds fields after those of the one before.
pub const VERSION: u32 = 2;

/// The fields of a file, which must be taken in the order of writing.
pub trait Fields<'de> {
    type Error: Error;

    /// The value of the next field, which is called `name`.
    fn take<V: Deserialize<'de>>(&mut self, name: &'static str) -> Result<V, Self::Error>;
}

/// A kind of checkpoint, as it is read.
pub trait Layout<'de>: Sized {
    /// The name of the struct that is written.
    const NAME: &'static str;
    /// Its fields in the latest version.
    const FIELDS: &'static [&'static str];

    type Contents;

    /// Takes the fields that follow the `version`.
    fn read<F: Fields<'de>>(self, version: u32, fields: &mut F)
    -> Result<Self::Contents, F::Error>;

    /// Reads a file of any version so far.
    fn open<D: Deserializer<'de>>(self, from: D) -> Result<Self::Contents, D::Error> {
        from.deserialize_struct(Self::NAME, Self::FIELDS, Opener(self))
    }
}

struct Opener<L>(L);

impl<'de, L: Layout<'de>> Opener<L> {
    fn read<F: Fields<'de>>(self, fields: &mut F) -> Result<L::Contents, F::Error> {
        match fields.take("version")? {
            version @ 1..=VERSION => self.0.read(version, fields),
            version => Err(Error::custom(format_args!(
                "the checkpoint has format version {version}, and this Kalmanac reads versions 1 \
                 to {VERSION}; upgrade Kalmanac if the file is newer"
            ))),
        }
    }
}

impl<'de, L: Layout<'de>> Visitor<'de> for Opener<L> {
    type Value = L::Contents;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a checkpoint")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, values: A) -> Result<L::Contents, A::Error> {
        self.read(&mut Unnamed(values))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<L::Contents, A::Error> {
        let mut fields = Named { map: Some(map), early: Vec::new() };
        let contents = self.read(&mut fields)?;
        match fields.early.pop() {
            Some((name, _)) => Err(stray(&name)),
            None => fields.next_name()?.map_or(Ok(contents), |name| Err(stray(&name))),
        }
    }
}

fn stray<E: Error>(name: &str) -> E {
    E::custom(format_args!("the checkpoint's field `{name}` is unknown or repeated"))
}

/// The fields of a format that stores only their values, such as postcard.
struct Unnamed<A>(A);

impl<'de, A: SeqAccess<'de>> Fields<'de> for Unnamed<A> {
    type Error = A::Error;

    fn take<V: Deserialize<'de>>(&mut self, name: &'static str) -> Result<V, A::Error> {
        self.0.next_element()?.ok_or_else(|| Error::missing_field(name))
    }
}

/// The fields of a format that stores their names, such as JSON.
struct Named<A> {
    /// Those not yet read. It is `None` once they have run out.
    map: Option<A>,
    /// Those that came before their turn.
    early: Vec<(String, Early)>,
}

#[derive(Deserialize)]
#[serde(field_identifier)]
enum Key {
    Name(String),
}

impl<'de, A: MapAccess<'de>> Named<A> {
    fn next_name(&mut self) -> Result<Option<String>, A::Error> {
        let key = self.map.as_mut().map_or(Ok(None), A::next_key)?;
        Ok(key.map(|Key::Name(name)| name))
    }
}

impl<'de, A: MapAccess<'de>> Fields<'de> for Named<A> {
    type Error = A::Error;

    fn take<V: Deserialize<'de>>(&mut self, name: &'static str) -> Result<V, A::Error> {
        if let Some(place) = self.early.iter().position(|(key, _)| key == name) {
            return V::deserialize(self.early.swap_remove(place).1).map_err(|error| {
                Error::custom(format_args!("in the checkpoint's field `{name}`: {error}"))
            });
        }
        while let (Some(key), Some(map)) = (self.next_name()?, &mut self.map) {
            if key == name {
                return map.next_value();
            }
            self.early.push((key, map.next_value()?));
        }
        self.map = None;
        // A format that has no null, such as TOML, leaves the field out.
        V::deserialize(Early::Null).map_err(|_| Error::missing_field(name))
    }
}
