//! Making a point of one space from components of others.

use core::any::{Any, TypeId};

use kalmanac_math::pool::{self, Pooled, Scratch};
use kalmanac_math::{Float, Number, Vector};
use nalgebra::{Dim, U1};

use super::{Space, difference, moved};
use crate::check;
use crate::error::Error;
use crate::tolerance::{TRIAL_MISS, TRIAL_STEP};

/// Whether `X` is a plain size.
#[inline(always)]
pub fn is_vector<X: Space>() -> bool {
    TypeId::of::<X>() == TypeId::of::<X::Dim>()
}

/// Whether a step of more than a turn in `component` alone comes back shorter.
pub fn goes_round<T: Number, X: Space>(dim: X::Dim, component: usize) -> bool {
    if is_vector::<X>() {
        return false;
    }
    let (origin, mut step) = (Pooled(X::origin::<T>(dim)), pool::zeros(dim, U1));
    step[component] = T::of(7.0);
    difference::<T, X>(&moved::<T, X>(&origin, step.as_slice()), &origin)[component] < T::of(6.0)
}

/// The point of `Z` whose component `i` is number `sources[i]` of `x` and `y`, counted in a row.
///
/// # Errors
/// If `Z` has no point of that size, or its errors would not be those components' errors. That is
/// so if they cut through a rotation or a pose, or take one for a vector.
pub fn gathered<T: Float, X: Space, Y: Space, Z: Space>(
    (x, y): (&X::Point<T>, &Y::Point<T>),
    sources: &Vector<usize, Z::Dim>,
) -> Result<Pooled<Z::Point<T>>, Error> {
    if !(is_vector::<X>() && is_vector::<Y>() && is_vector::<Z>()) {
        let nearest = Z::dim(&Pooled(Z::origin::<T>(sources.shape_generic().0)).0);
        check::size("the new state, which must fit its space,", nearest.value(), sources.nrows())?;
        if let (Some(sizes), true) = (Z::ITEMS, TypeId::of::<X>() == TypeId::of::<Z>()) {
            check_items::<X>(sizes, X::dim(x), sources.as_slice())?;
        }
        check_errors::<X, Y, Z>((X::dim(x), Y::dim(y)), sources)?;
    }
    let mut point = gather::<T, X, Y, Z>((x, y), sources);
    if let (Some(old), false) = ((x as &dyn Any).downcast_ref(), is_vector::<Z>()) {
        Z::keep_parts::<T>(old, &mut point.0, &|i| sources[i] == i);
    }
    Ok(point)
}

/// Requires that the head and each item, if an old component moves into it, is an old item whole,
/// or components of the head that keep their angles.
fn check_items<X: Space>(
    (head, item): (usize, usize),
    old: X::Dim,
    sources: &[usize],
) -> Result<(), Error> {
    let turns = |size, component| goes_round::<f64, X>(size, component);
    let is_whole = |first: usize, part: &[usize]| {
        let (from, places) = (part[0], || part.iter().copied().zip(first..));
        let is_run = part.iter().zip(from..).all(|(&source, next)| source == next);
        let keeps_angles =
            |(source, place)| turns(old, source) == turns(X::Dim::from_usize(sources.len()), place);
        places().all(|(source, place)| source == place || source >= old.value())
            || is_run && from >= head && (from - head) % item == 0 && part.len() == item
            || places().all(|(source, place)| source < head && keeps_angles((source, place)))
    };
    let items = (head..).step_by(item).zip(sources[head..].chunks(item));
    let mut parts = core::iter::once((0, &sources[..head])).chain(items);
    match parts.find(|&(first, part)| !part.is_empty() && !is_whole(first, part)) {
        Some((position, _)) => Err(Error::NotAPart { position }),
        None => Ok(()),
    }
}

fn gather<T: Number, X: Space, Y: Space, Z: Space>(
    (x, y): (&X::Point<T>, &Y::Point<T>),
    sources: &Vector<usize, Z::Dim>,
) -> Pooled<Z::Point<T>> {
    let (mut first, mut second) = (pool::stale(X::dim(x), U1), pool::stale(Y::dim(y), U1));
    X::to_chart(x, first.as_mut_slice());
    Y::to_chart(y, second.as_mut_slice());
    let numbers = picked::<T, Z>(first.as_slice(), second.as_slice(), sources);
    Pooled(Z::from_chart(sources.shape_generic().0, numbers.as_slice()))
}

fn picked<T: Number, Z: Space>(
    first: &[T],
    second: &[T],
    sources: &Vector<usize, Z::Dim>,
) -> Scratch<T, Z::Dim> {
    let mut numbers = pool::stale(sources.shape_generic().0, U1);
    for (number, &at) in numbers.as_mut_slice().iter_mut().zip(sources.as_slice()) {
        *number = if at < first.len() { first[at] } else { second[at - first.len()] };
    }
    numbers
}

/// Takes a small step from some point, and requires that the gathered point makes the same step.
/// That needs no list of a manifold's parts, and so holds for a user's own space.
fn check_errors<X: Space, Y: Space, Z: Space>(
    (n, m): (X::Dim, Y::Dim),
    sources: &Vector<usize, Z::Dim>,
) -> Result<(), Error> {
    fn trial<X: Space>(
        dim: X::Dim,
        first: usize,
    ) -> ([Pooled<X::Point<f64>>; 2], Scratch<f64, X::Dim>) {
        // Multiples of irrational numbers, so that no two components are alike.
        let uneven = |i: usize, rate: u32| {
            0.3 + f64::from(((first + i + 1) as u32).wrapping_mul(rate)) / f64::from(u32::MAX)
        };
        let place = pool::tabulate(dim, U1, |i, _| uneven(i, 0x9E37_79B9));
        let step = pool::tabulate(dim, U1, |i, _| uneven(i, 0x6A09_E667) * TRIAL_STEP);
        let start = Pooled(X::from_chart(dim, place.as_slice()));
        let end = moved::<f64, X>(&start, step.as_slice());
        ([start, end], step)
    }
    let ((x, dx), (y, dy)) = (trial::<X>(n, 0), trial::<Y>(m, n.value()));
    let [start, end] = [0, 1].map(|at| gather::<f64, X, Y, Z>((&x[at], &y[at]), sources));
    let made = difference::<f64, Z>(&end, &start);
    let meant = picked::<f64, Z>(dx.as_slice(), dy.as_slice(), sources);
    match (0..made.nrows())
        .map(|i| (made[i] - meant[i]).abs() < TRIAL_STEP * TRIAL_MISS)
        .position(|fits| !fits)
    {
        Some(position) => Err(Error::NotAPart { position }),
        None => Ok(()),
    }
}
