//! The envelope around a filter's state: `{version, kind, state, space, fingerprint}`.

use alloc::string::String;
use core::marker::PhantomData;

use serde::ser::SerializeStruct;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::fields::{Fields, Layout, VERSION};
use super::shared::{same, space_name};
use super::source::{Source, fingerprint};
use crate::space::Space;

const NAME: &str = "Checkpoint";
const FIELDS: &[&str] = &["version", "kind", "state", "space", "fingerprint"];

/// A filter, as it is stored.
pub trait State {
    /// The numbers that the checkpoint's fingerprint covers.
    fn numbers(&self) -> impl Iterator<Item = f64>;
}

/// One kind of filter's checkpoint.
#[derive(Clone, Debug)]
pub struct Format {
    /// Such as `bank`.
    pub kind: &'static str,
    /// The name of the space, if the states are in one.
    pub space: Option<String>,
}

impl Format {
    /// The format of a filter whose states are in `X`.
    pub fn of<X: Space>(kind: &'static str) -> Self {
        Self { kind, space: Some(space_name::<X>()) }
    }

    /// Writes `state` in its envelope.
    pub fn save<S: Serializer>(
        self,
        state: &(impl State + Serialize),
        to: S,
    ) -> Result<S::Ok, S::Error> {
        let mut fields = to.serialize_struct(NAME, FIELDS.len())?;
        fields.serialize_field("version", &VERSION)?;
        fields.serialize_field("kind", self.kind)?;
        fields.serialize_field("state", state)?;
        fields.serialize_field("space", &self.space)?;
        fields.serialize_field("fingerprint", &Some(self.fingerprint(state)))?;
        fields.end()
    }

    /// Reads the state. A wrong version, kind or space is reported as such, whatever the order of
    /// the keys.
    pub fn load<'de, V: State + Deserialize<'de>, D: Deserializer<'de>>(
        self,
        from: D,
    ) -> Result<(V, Source), D::Error> {
        Envelope(self, PhantomData).open(from)
    }

    fn fingerprint(&self, state: &impl State) -> u32 {
        fingerprint(&[self.kind, self.space.as_deref().unwrap_or_default()], state.numbers())
    }
}

struct Envelope<V>(Format, PhantomData<V>);

impl<'de, V: State + Deserialize<'de>> Layout<'de> for Envelope<V> {
    const NAME: &'static str = NAME;
    const FIELDS: &'static [&'static str] = FIELDS;

    type Contents = (V, Source);

    fn read<F: Fields<'de>>(self, version: u32, fields: &mut F) -> Result<(V, Source), F::Error> {
        let Self(format, _) = self;
        same("kind", &fields.take::<String>("kind")?, format.kind)?;
        let state = fields.take("state")?;
        if version == 1 {
            return Ok((state, Source::Foreign));
        }
        let space: Option<String> = fields.take("space")?;
        let [found, wanted] = [&space, &format.space].map(|name| name.as_deref().unwrap_or("none"));
        same("space", found, wanted)?;
        let source = Source::of(fields.take("fingerprint")?, format.fingerprint(&state));
        Ok((state, source))
    }
}
