//! The stored fields, read so that a newer file is named as such before its contents can confuse.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;

use serde::de::{Error, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

pub const VERSION: u32 = 1;

const FIELDS: &[&str] = &["version", "form", "scalar", "mean", "matrix", "angles"];

#[derive(Serialize)]
#[serde(rename = "Belief")]
pub struct Checkpoint {
    pub version: u32,
    pub form: String,
    pub scalar: String,
    pub mean: Vec<f64>,
    pub matrix: Vec<Vec<f64>>,
    pub angles: Vec<u64>,
}

impl<'de> Deserialize<'de> for Checkpoint {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_struct("Belief", FIELDS, Reader::default())
    }
}

#[derive(Deserialize)]
#[serde(field_identifier, rename_all = "lowercase")]
enum Key {
    Version,
    Form,
    Scalar,
    Mean,
    Matrix,
    Angles,
    Unknown(String),
}

/// A value that may have the shape of some other version.
#[derive(Deserialize)]
#[serde(untagged)]
enum Shaped<V> {
    Known(V),
    Other(IgnoredAny),
}

#[derive(Default)]
struct Reader {
    version: Option<u32>,
    /// The first thing wrong with a field, held back in case a later `version` explains it.
    complaint: Option<String>,
}

impl Reader {
    /// Fills `slot` with the value of the field `name`.
    fn read<'de, A: MapAccess<'de>, V: Deserialize<'de>>(
        &mut self,
        map: &mut A,
        name: &str,
        slot: &mut Option<V>,
    ) -> Result<(), A::Error> {
        // Only a format that describes itself can skip a value of unknown shape. The others keep
        // the order of writing, in which the version is first.
        let value = match self.version {
            Some(_) => Shaped::Known(map.next_value()?),
            None => map.next_value()?,
        };
        let fault = match value {
            Shaped::Known(value) => slot.replace(value).map(|_| "appears twice"),
            Shaped::Other(_) => Some("has the wrong type"),
        };
        if let Some(fault) = fault {
            self.complaint.get_or_insert(format!("the checkpoint's field `{name}` {fault}"));
        }
        Ok(())
    }
}

impl<'de> Visitor<'de> for Reader {
    type Value = Checkpoint;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the checkpoint of a belief")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut fields: A) -> Result<Checkpoint, A::Error> {
        Ok(Checkpoint {
            version: known(present(fields.next_element()?, "version")?, VERSION)?,
            form: present(fields.next_element()?, "form")?,
            scalar: present(fields.next_element()?, "scalar")?,
            mean: present(fields.next_element()?, "mean")?,
            matrix: present(fields.next_element()?, "matrix")?,
            angles: present(fields.next_element()?, "angles")?,
        })
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Checkpoint, A::Error> {
        let (mut form, mut scalar, mut mean, mut matrix, mut angles) = Default::default();
        while let Some(key) = map.next_key()? {
            match key {
                Key::Version if self.version.is_some() => {
                    return Err(Error::duplicate_field("version"));
                }
                Key::Version => self.version = Some(known(map.next_value()?, VERSION)?),
                Key::Form => self.read(&mut map, "form", &mut form)?,
                Key::Scalar => self.read(&mut map, "scalar", &mut scalar)?,
                Key::Mean => self.read(&mut map, "mean", &mut mean)?,
                Key::Matrix => self.read(&mut map, "matrix", &mut matrix)?,
                Key::Angles => self.read(&mut map, "angles", &mut angles)?,
                Key::Unknown(name) => {
                    map.next_value::<IgnoredAny>()?;
                    self.complaint
                        .get_or_insert(format!("the checkpoint has an unknown field `{name}`"));
                }
            }
        }
        if let Some(complaint) = self.complaint {
            return Err(Error::custom(complaint));
        }
        Ok(Checkpoint {
            version: present(self.version, "version")?,
            form: present(form, "form")?,
            scalar: present(scalar, "scalar")?,
            mean: present(mean, "mean")?,
            matrix: present(matrix, "matrix")?,
            angles: present(angles, "angles")?,
        })
    }
}

pub fn present<V, E: Error>(value: Option<V>, name: &'static str) -> Result<V, E> {
    value.ok_or_else(|| E::missing_field(name))
}

pub fn known<E: Error>(version: u32, latest: u32) -> Result<u32, E> {
    (version == latest).then_some(version).ok_or_else(|| {
        E::custom(format_args!(
            "the checkpoint has format version {version}, and this Kalmanac reads version \
             {latest}; upgrade Kalmanac if the file is newer"
        ))
    })
}
