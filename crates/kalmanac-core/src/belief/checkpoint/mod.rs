//! Beliefs through serde, and what the filters' checkpoints share with them. `docs/checkpoints.md`
//! describes the format.

mod early;
mod envelope;
mod fields;
pub mod shared;
mod source;

use alloc::string::String;
use alloc::vec::Vec;

use kalmanac_math::evidence::InformationArray;
use kalmanac_math::kernel::{self, Shared};
use kalmanac_math::pool::{Scratch, tabulate};
use kalmanac_math::{Float, Matrix, Size};
use nalgebra::{Dim, U1};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::belief::{Belief, BeliefParts, Form, WorkingRoot};
use crate::check;
use crate::error::Error;
use crate::space::Space;
use fields::{Fields, Layout, VERSION};
use shared::{invalid, numbers, point, same, scalar_name, space_name};
use source::{Source, fingerprint};

/// A matrix by rows.
type Rows = Vec<Vec<f64>>;

#[derive(Default, Serialize)]
#[serde(rename = "Belief")]
struct Checkpoint {
    version: u32,
    form: String,
    scalar: String,
    mean: Vec<f64>,
    matrix: Rows,
    angles: Vec<u64>,
    // Version 2 adds the rest.
    space: String,
    faint: Option<Faint>,
    /// This and `edited` are fields of the format that no belief uses.
    root: Option<Rows>,
    edited: bool,
    fingerprint: Option<u32>,
}

/// The faint evidence of an information form, which it stores apart from its main matrix.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Faint {
    matrix: Rows,
    values: Vec<f64>,
}

impl<T: Float, X: Space, F: Form> Serialize for Belief<T, X, F> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut checkpoint = Checkpoint {
            version: VERSION,
            form: F::NAME.into(),
            scalar: scalar_name::<T>().into(),
            mean: numbers::<T, X>(self.mean()),
            matrix: rows(&self.uncertainty),
            angles: self.angles.components().map(|component| component as u64).collect(),
            space: space_name::<X>(),
            faint: F::faint(&self.aside).map(|InformationArray { root, values }| Faint {
                matrix: rows(root),
                values: values.iter().map(|value| value.to_f64()).collect(),
            }),
            root: None,
            edited: false,
            fingerprint: None,
        };
        checkpoint.fingerprint = Some(checkpoint.own_fingerprint());
        checkpoint.serialize(serializer)
    }
}

impl<'de, T: Float, X: Space, F: Form> Deserialize<'de> for Belief<T, X, F> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let checkpoint = OfBelief.open(deserializer)?;
        same("form", &checkpoint.form, F::NAME)?;
        same("scalar", &checkpoint.scalar, scalar_name::<T>())?;
        if checkpoint.version > 1 {
            same("space", &checkpoint.space, &space_name::<X>())?;
        }
        checkpoint.restore().map_err(invalid)
    }
}

struct OfBelief;

impl<'de> Layout<'de> for OfBelief {
    const NAME: &'static str = "Belief";
    const FIELDS: &'static [&'static str] = &[
        "version",
        "form",
        "scalar",
        "mean",
        "matrix",
        "angles",
        "space",
        "faint",
        "root",
        "edited",
        "fingerprint",
    ];

    type Contents = Checkpoint;

    fn read<F: Fields<'de>>(self, version: u32, fields: &mut F) -> Result<Checkpoint, F::Error> {
        let first = Checkpoint {
            version,
            form: fields.take("form")?,
            scalar: fields.take("scalar")?,
            mean: fields.take("mean")?,
            matrix: fields.take("matrix")?,
            angles: fields.take("angles")?,
            ..Checkpoint::default()
        };
        if version == 1 {
            return Ok(first);
        }
        Ok(Checkpoint {
            space: fields.take("space")?,
            faint: fields.take("faint")?,
            root: fields.take("root")?,
            edited: fields.take("edited")?,
            fingerprint: fields.take("fingerprint")?,
            ..first
        })
    }
}

impl Checkpoint {
    fn own_fingerprint(&self) -> u32 {
        let faint = self.faint.iter().flat_map(|faint| faint.matrix.iter().chain([&faint.values]));
        let lists = [&self.mean].into_iter().chain(&self.matrix).chain(faint);
        let numbers = lists.chain(self.root.iter().flatten()).flatten().copied();
        fingerprint(&[&self.form, &self.scalar, &self.space], numbers)
    }

    fn restore<T: Float, X: Space, F: Form>(&self) -> Result<Belief<T, X, F>, Error> {
        let (n, source) = (self.matrix.len(), Source::of(self.fingerprint, self.own_fingerprint()));
        let size = X::Dim::from_usize(X::Dim::FIXED.unwrap_or(n));
        let mut uncertainty = square(&self.matrix, size)?;
        if F::FACTORED {
            source.check(|| check_factor::<T, _, F>(&uncertainty))?;
        } else {
            source.check(|| check::covariance("the covariance", &uncertainty).map(drop))?;
            // It may have been saved at a size whose steps let the triangles differ.
            if kernel::is_exactly_symmetric::<X::Dim>() {
                kernel::mirror(&mut uncertainty);
            }
        }

        let mut belief =
            Belief::checked(point::<T, X>("the mean", n, &self.mean, source)?, uncertainty)?;
        for &component in &self.angles {
            belief.angles.insert(size, component.try_into().unwrap_or(usize::MAX))?;
        }
        if let Some(faint) = &self.faint {
            belief.aside =
                F::put_aside(faint.restore(size, source)?).ok_or(Error::Unsupported {
                    reason: "only the information form has a place for the faint information; \
                             load the checkpoint as it was saved",
                    index: None,
                })?;
        }
        Ok(belief)
    }
}

impl Faint {
    fn restore<T: Float, N: Size>(
        &self,
        size: N,
        source: Source,
    ) -> Result<InformationArray<T, N>, Error> {
        let (name, root) = ("the values of the faint information", square(&self.matrix, size)?);
        source.check(|| check_factor::<T, N, WorkingRoot>(&root))?;
        check::size(name, size.value(), self.values.len())?;
        let values = tabulate(size, U1, |i, _| T::of(self.values[i]));
        check::finite(name, values.as_slice())?;
        Ok(InformationArray { root, values })
    }
}

fn rows<T: Float, N: Size>(matrix: &Matrix<T, N, N>) -> Rows {
    matrix.row_iter().map(|row| row.iter().map(|entry| entry.to_f64()).collect()).collect()
}

/// The finite matrix of this size that has these `rows`.
fn square<T: Float, N: Size>(rows: &Rows, size: N) -> Result<Scratch<T, N, N>, Error> {
    check::size("the matrix", size.value(), rows.len())?;
    rows.iter().try_for_each(|row| check::size("a row of the matrix", rows.len(), row.len()))?;
    let matrix = tabulate(size, size, |i, j| T::of(rows[i][j]));
    check::finite_matrix("the matrix", &matrix)?;
    Ok(matrix)
}

fn check_factor<T: Float, N: Size, F: Form>(factor: &Matrix<T, N, N>) -> Result<(), Error> {
    for j in 0..factor.nrows() {
        check::non_negative("the diagonal of the factor", factor[(j, j)])?;
        (0..j).try_for_each(|i| {
            check::range(
                "the upper triangle of the factor",
                factor[(i, j)].to_f64(),
                factor[(i, j)].is_zero(),
                "zero",
            )
        })?;
    }
    let square =
        if F::HAS_COVARIANCE { F::covariance(factor) } else { kernel::gram(Shared, None, factor) };
    check::finite_matrix("the factor's square", &square)
}
