//! Beliefs through serde. `docs/checkpoints.md` describes the format.

pub mod shared;
mod stored;

use kalmanac_math::kernel::{self, Shared};
use kalmanac_math::pool::{Scratch, tabulate};
use kalmanac_math::{Float, Size};
use nalgebra::Dim;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::belief::{Belief, BeliefParts, Form};
use crate::check;
use crate::error::Error;
use crate::space::Space;
use shared::{invalid, numbers, point, same, scalar_name};
use stored::{Checkpoint, VERSION};

impl<T: Float, X: Space, F: Form> Serialize for Belief<T, X, F> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let checkpoint = Checkpoint {
            version: VERSION,
            form: F::NAME.into(),
            scalar: scalar_name::<T>().into(),
            mean: numbers::<T, X>(self.mean()),
            matrix: self
                .spread
                .row_iter()
                .map(|row| row.iter().map(|entry| entry.to_f64()).collect())
                .collect(),
            angles: self.angles.components().map(|component| component as u64).collect(),
        };
        checkpoint.serialize(serializer)
    }
}

impl<'de, T: Float, X: Space, F: Form> Deserialize<'de> for Belief<T, X, F> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let checkpoint = Checkpoint::deserialize(deserializer)?;
        same("form", &checkpoint.form, F::NAME)?;
        same("scalar", &checkpoint.scalar, scalar_name::<T>())?;
        checkpoint.restore().map_err(invalid)
    }
}

impl Checkpoint {
    fn restore<T: Float, X: Space, F: Form>(&self) -> Result<Belief<T, X, F>, Error> {
        let n = self.matrix.len();
        check::size("the matrix", X::Dim::FIXED.unwrap_or(n), n)?;
        self.matrix.iter().try_for_each(|row| check::size("a row of the matrix", n, row.len()))?;
        let size = X::Dim::from_usize(n);
        let spread = tabulate(size, size, |i, j| T::of(self.matrix[i][j]));
        check_spread::<T, X::Dim, F>(&spread)?;

        let mut belief = Belief::checked(point::<T, X>("the mean", n, &self.mean)?, spread)?;
        for &component in &self.angles {
            belief.angles.insert(size, component.try_into().unwrap_or(usize::MAX))?;
        }
        Ok(belief)
    }
}

fn check_spread<T: Float, N: Size, F: Form>(spread: &Scratch<T, N, N>) -> Result<(), Error> {
    if !F::FACTORED {
        return check::covariance("the covariance", spread).map(drop);
    }
    check::finite_matrix("the factor", spread)?;
    for j in 0..spread.nrows() {
        check::non_negative("the diagonal of the factor", spread[(j, j)])?;
        (0..j).try_for_each(|i| {
            check::range(
                "the upper triangle of the factor",
                spread[(i, j)].to_f64(),
                spread[(i, j)].is_zero(),
                "zero",
            )
        })?;
    }
    check::finite_matrix("the factor's square", &kernel::gram(Shared, None, spread))
}
