//! One frame's detections, grouped by the components that they have.

use std::collections::BTreeMap;

use kalmanac_core::nalgebra::{Const, SVector};
use kalmanac_core::{Error, Float, Reading};

/// One frame's detections, for [`Bank::distances`](crate::Bank::distances) and `Bank::nearby`: a
/// slice, an array or a `Vec` of vectors, or a list wrapped in [`WithGaps`]. The trait is sealed.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a list of detections for this sensor",
    note = "give a list of vectors, or `&WithGaps(&list)` for any other kind of reading"
)]
pub trait Detections<T: Float, const M: usize>: Grouped<T, M> {}

/// Detections that may lack components: a list of any [`Reading`], such as `[Some(1.0), None]`.
///
/// The NIS of a detection is taken over the components that it has. A detection with no components
/// is infinitely far from every track.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct WithGaps<'a, R>(pub &'a [R]);

/// The detections that have the same components, and so the same innovation covariance.
#[derive(Debug)]
pub struct Group<T, const M: usize> {
    /// Which components they have.
    pub read: [bool; M],
    /// The index of each detection in the frame.
    pub rows: Vec<usize>,
    /// Their values, with zeros in the gaps.
    pub values: Vec<SVector<T, M>>,
}

/// The internal side of [`Detections`].
pub trait Grouped<T: Float, const M: usize> {
    /// The number of detections, and the groups of those that have any component.
    fn grouped(&self) -> Result<(usize, Vec<Group<T, M>>), Error>;
}

// Only lists of vectors need no wrapper, so that the type of an empty list can be inferred.
impl<T: Float, const M: usize, L: AsRef<[SVector<T, M>]> + ?Sized> Detections<T, M> for L {}

impl<T: Float, const M: usize, L: AsRef<[SVector<T, M>]> + ?Sized> Grouped<T, M> for L {
    fn grouped(&self) -> Result<(usize, Vec<Group<T, M>>), Error> {
        let (values, count) = (self.as_ref().to_vec(), self.as_ref().len());
        Ok((count, vec![Group { read: [true; M], rows: (0..count).collect(), values }]))
    }
}

impl<T: Float, const M: usize, R: Reading<T, Const<M>>> Detections<T, M> for WithGaps<'_, R> {}

impl<T: Float, const M: usize, R: Reading<T, Const<M>>> Grouped<T, M> for WithGaps<'_, R> {
    fn grouped(&self) -> Result<(usize, Vec<Group<T, M>>), Error> {
        let mut groups = BTreeMap::new();
        for (row, detection) in self.0.iter().enumerate() {
            let detection = detection.observation(Const)?;
            let read = std::array::from_fn(|a| detection.has(a));
            let group = groups.entry(read).or_insert(Group { read, rows: vec![], values: vec![] });
            group.rows.push(row);
            group.values.push(detection.value.0);
        }
        groups.remove(&[false; M]);
        Ok((self.0.len(), groups.into_values().collect()))
    }
}
