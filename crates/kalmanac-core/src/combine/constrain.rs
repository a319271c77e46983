//! Constraints and bounds on whatever holds a belief, and what a recorder is told of them.

use core::ops::RangeBounds;

use kalmanac_math::kernel::Mask;
use kalmanac_math::{Float, Matrix, Size};

use super::bounds::{Cutting, with_site};
use crate::belief::Form;
use crate::error::Error;
use crate::integral::Joint;
use crate::model::IntoVector;
use crate::part::Changeable;
use crate::space::Space;
use crate::step::{Holder, LinearReading, Rest};

/// Equality constraints and bounds, on a [`Belief`](crate::Belief) or on a smoother's record of
/// one.
///
/// Each is an update of the current step. The prelude brings the trait into scope.
pub trait Constrain<T: Float, X: Space, F: Form>: Changeable<T, X, F> + Sized {
    /// Conditions the current belief on `matrix x = values`.
    ///
    /// # Errors
    /// As [`Belief::constrain`](crate::Belief::constrain).
    fn constrain<M: Size>(
        &mut self,
        matrix: &Matrix<T, M, X>,
        values: impl IntoVector<T, M>,
    ) -> Result<(), Error>
    where
        X: Size,
    {
        constrain(self, matrix, values)
    }

    /// Cuts off what lies outside `bounds` on one component of the current belief.
    ///
    /// # Errors
    /// As [`Belief::truncate`](crate::Belief::truncate). A smoother's record also refuses an angle
    /// whose standard deviation is over 9 radians, since the bounds would then reset that state.
    fn truncate(&mut self, component: usize, bounds: impl RangeBounds<T>) -> Result<(), Error> {
        let cutting = self.revise(
            |belief| belief.cut_to(component, bounds, !Self::RECORDS),
            |cutting, mut listener| match *cutting {
                Cutting::Nothing => Ok(Rest::Nothing),
                Cutting::Site(site) => with_site(component, site, |inputs, line| {
                    listener.hear_of(inputs, line).map(|()| Rest::Nothing)
                }),
                Cutting::Round => Ok(Rest::Unexplained),
            },
        );
        cutting.map(drop)
    }

    /// Cuts off what lies outside the bounds on several components of the current belief at once.
    ///
    /// # Errors
    /// As [`Belief::truncate_all`](crate::Belief::truncate_all).
    fn truncate_all(
        &mut self,
        bounds: impl IntoIterator<Item = (usize, impl RangeBounds<T>)>,
    ) -> Result<(), Error> {
        let sites = self.revise(
            |belief| belief.cut_to_all(bounds),
            |sites, mut listener| {
                for (component, site) in sites.readings() {
                    with_site(component, site, |inputs, line| listener.hear_of(inputs, line))?;
                }
                Ok(Rest::Nothing)
            },
        );
        sites.map(drop)
    }
}

impl<T: Float, X: Space, F: Form, H: Changeable<T, X, F>> Constrain<T, X, F> for H {}

fn constrain<T: Float, N: Size, M: Size, F: Form>(
    state: &mut impl Holder<T, N, F>,
    matrix: &Matrix<T, M, N>,
    values: impl IntoVector<T, M>,
) -> Result<(), Error> {
    let imposed = state.revise(
        |belief| belief.impose(matrix, &values.into_vector()),
        |imposed, listener| {
            let (joint, mask) =
                (Joint::linear(&imposed.rows), Mask::Observed(imposed.news.as_slice()));
            if imposed.news.as_slice().contains(&true) {
                (listener.hear)(LinearReading { joint, mask, residual: &imposed.misses })?;
            }
            Ok(Rest::Projection(imposed.projection.clone()))
        },
    );
    imposed.map(drop)
}
