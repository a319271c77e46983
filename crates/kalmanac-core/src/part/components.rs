//! Lists of components.

use kalmanac_math::Size;
use kalmanac_math::pool::{self, Scratch};
use nalgebra::U1;

use crate::check;
use crate::error::Error;

/// A list of distinct indices into a state, taken in the order given: `[0, 1, 2]`, `3..5`,
/// `(0..3).chain(at..at + 2)`, a `Vec`, or `list.iter().copied()`. On a manifold they count degrees
/// of freedom, as the covariance does.
pub trait Components: IntoIterator<Item = usize, IntoIter: Clone> {}

impl<I: IntoIterator<Item = usize, IntoIter: Clone>> Components for I {}

/// The checked `components` of a state of size `states`. There may be none.
#[inline]
pub fn listed<N: Size, K: Size>(
    components: impl Components,
    states: N,
) -> Result<Scratch<usize, K>, Error> {
    let indices = components.into_iter();
    let (_, count) = flagged(indices.clone(), states)?;
    check::size("the list of components", K::FIXED.unwrap_or(count), count)?;
    let mut list = pool::zeros(K::from_usize(count), U1);
    list.as_mut_slice().iter_mut().zip(indices).for_each(|(place, index)| *place = index);
    Ok(list)
}

/// Whether each of the `states` is one of the `components`, and how many are.
#[inline]
pub fn flagged<N: Size>(
    components: impl Components,
    states: N,
) -> Result<(Scratch<bool, N>, usize), Error> {
    let (mut seen, mut count, size) = (pool::filled(states, U1, false), 0, states.value());
    for index in components {
        let flag = seen.as_mut_slice().get_mut(index);
        if core::mem::replace(flag.ok_or(Error::NoSuchComponent { index, size })?, true) {
            return Err(Error::RepeatedComponent { index });
        }
        count += 1;
    }
    Ok((seen, count))
}
