//! Making a point of one space from components of others.

use core::any::{Any, TypeId};

use kalmanac_math::pool::{self, Pooled, Scratch};
use kalmanac_math::{Float, Number, Vector};
use nalgebra::{Dim, U1};

use super::layout::origin_of;
use super::{Layout, Space, difference, moved};
use crate::check;
use crate::error::Error;
use crate::tolerance::{TRIAL_MISS, TRIAL_STEP};

/// Whether `X` is a plain size.
#[inline(always)]
pub fn is_vector<X: Space>() -> bool {
    TypeId::of::<X>() == TypeId::of::<X::Dim>()
}

/// Whether a step from `point` of more than a turn, in `component` alone, comes back shorter.
#[inline]
pub fn goes_round<T: Number, X: Space>(point: &X::Point<T>, component: usize) -> bool {
    if is_vector::<X>() {
        return false;
    }
    if const { X::LISTS > 0 } {
        return goes_round_in::<T, X>(&X::layout(point), component);
    }
    comes_back::<T, X>(&Pooled(X::origin(X::dim(point))).0, component)
}

/// [`goes_round`] in a state of this layout. It tests one item, so that its time does not grow with
/// the state.
fn goes_round_in<T: Number, X: Space>(layout: &Layout, component: usize) -> bool {
    let list = layout.list_of(component);
    let place = list.map_or(0, |_| layout.head()) + component - layout.part_of(component).start;
    let least = layout.with_lengths(|k| usize::from(Some(k) == list));
    comes_back::<T, X>(&origin_of::<T, X>(&least), place)
}

fn comes_back<T: Number, X: Space>(origin: &X::Point<T>, component: usize) -> bool {
    let mut step = pool::zeros(X::dim(origin), U1);
    step[component] = T::of(7.0);
    difference::<T, X>(&moved::<T, X>(origin, step.as_slice()), origin)[component] < T::of(6.0)
}

/// The layout of a point of `Z` that has the components `sources` of `x`, or of outputs after it.
///
/// # Errors
/// If `Z` has no point of that size, or several lists that `x` does not tell it how to fill.
pub fn layout_of<T: Float, X: Space, Z: Space>(
    x: &X::Point<T>,
    sources: &Vector<usize, Z::Dim>,
) -> Result<Layout, Error> {
    let size = sources.shape_generic().0;
    if is_vector::<Z>() {
        return Ok(Layout::new(size.value()));
    }
    let layout = if const { Z::LISTS > 1 } && TypeId::of::<X>() == TypeId::of::<Z>() {
        let old = X::layout(x);
        let count = |k| sources.iter().filter(|source| old.components(k).contains(source)).count();
        old.with_lengths(|k| count(k) / old.lists()[k].item)
    } else {
        let layout = Z::layout::<T>(&Pooled(Z::origin(size)).0);
        let reason = "nothing says which of the lists these states belong to; start from the head \
                      alone, and `join` the items";
        check::supported(Z::LISTS < 2 || layout.size() == layout.head(), reason)?;
        layout
    };
    check::size("the new state, which must fit its space,", layout.size(), size.value())?;
    Ok(layout)
}

/// Requires that `sources` make a point of `Z` with this `layout`, whose errors are theirs. They do
/// not if they cut through a rotation or a pose, or take one for a vector.
pub fn check_fit<T: Float, X: Space, Y: Space, Z: Space>(
    (x, y): (&X::Point<T>, &Y::Point<T>),
    (sources, layout): (&Vector<usize, Z::Dim>, &Layout),
) -> Result<(), Error> {
    if is_vector::<X>() && is_vector::<Y>() && is_vector::<Z>() {
        return Ok(());
    }
    let olds = [X::layout(x), Y::layout(y)];
    if const { Z::LISTS > 0 } && TypeId::of::<X>() == TypeId::of::<Z>() {
        check_items::<X>([&olds[0], layout], sources.as_slice())?;
    }
    check_errors::<X, Y, Z>(&olds, (sources, layout))
}

/// The point of `Z` whose component `i` is number `sources[i]` of `x` and `y`, counted in a row.
///
/// # Errors
/// As [`check_fit`].
pub fn gathered<T: Float, X: Space, Y: Space, Z: Space>(
    (x, y): (&X::Point<T>, &Y::Point<T>),
    new @ (sources, _): (&Vector<usize, Z::Dim>, &Layout),
) -> Result<Pooled<Z::Point<T>>, Error> {
    check_fit::<T, X, Y, Z>((x, y), new)?;
    let mut point = gather::<T, X, Y, Z>((x, y), new);
    if let (Some(old), false) = ((x as &dyn Any).downcast_ref(), is_vector::<Z>()) {
        Z::keep_parts::<T>(old, &mut point.0, &|i| sources[i] == i);
    }
    Ok(point)
}

/// Requires that the head and each item, if an old component moves into it, is an old item whole,
/// or components of the head that keep their angles.
fn check_items<X: Space>([old, new]: [&Layout; 2], sources: &[usize]) -> Result<(), Error> {
    let (size, turns) = (old.size(), goes_round_in::<f64, X>);
    let is_whole = |first: usize, part: &[usize]| {
        let (from, places) = (part[0], || part.iter().copied().zip(first..));
        let is_run = part.iter().zip(from..).all(|(&source, next)| source == next);
        let keeps_angles = |(source, place)| turns(old, source) == turns(new, place);
        let is_in_place = old.part_of(first) == new.part_of(first);
        places().all(|(source, place)| source == place && is_in_place || source >= size)
            || is_run && from >= old.head() && old.part_of(from) == (from..from + part.len())
            || places().all(|(source, place)| source < old.head() && keeps_angles((source, place)))
    };
    let mut first = 0;
    while first < sources.len() {
        let part = new.part_of(first);
        if !is_whole(first, &sources[part.clone()]) {
            return Err(Error::NotAPart { position: first });
        }
        first = part.end;
    }
    Ok(())
}

/// [`gathered`], for sources that are known to fit.
pub fn gather<T: Number, X: Space, Y: Space, Z: Space>(
    (x, y): (&X::Point<T>, &Y::Point<T>),
    (sources, layout): (&Vector<usize, Z::Dim>, &Layout),
) -> Pooled<Z::Point<T>> {
    let (mut first, mut second) = (pool::stale(X::dim(x), U1), pool::stale(Y::dim(y), U1));
    X::to_chart(x, first.as_mut_slice());
    Y::to_chart(y, second.as_mut_slice());
    let numbers = picked::<T, Z>(first.as_slice(), second.as_slice(), sources);
    Pooled(Z::from_layout(layout, numbers.as_slice()))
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
    [of_x, of_y]: &[Layout; 2],
    new @ (sources, _): (&Vector<usize, Z::Dim>, &Layout),
) -> Result<(), Error> {
    fn trial<X: Space>(
        layout: &Layout,
        first: usize,
    ) -> ([Pooled<X::Point<f64>>; 2], Scratch<f64, X::Dim>) {
        // Multiples of irrational numbers, so that no two components are alike.
        let uneven = |i: usize, rate: u32| {
            0.3 + f64::from(((first + i + 1) as u32).wrapping_mul(rate)) / f64::from(u32::MAX)
        };
        let dim = X::Dim::from_usize(layout.size());
        let place = pool::tabulate(dim, U1, |i, _| uneven(i, 0x9E37_79B9));
        let step = pool::tabulate(dim, U1, |i, _| uneven(i, 0x6A09_E667) * TRIAL_STEP);
        let start = Pooled(X::from_layout(layout, place.as_slice()));
        let end = moved::<f64, X>(&start, step.as_slice());
        ([start, end], step)
    }
    let ((x, dx), (y, dy)) = (trial::<X>(of_x, 0), trial::<Y>(of_y, of_x.size()));
    let [start, end] = [0, 1].map(|at| gather::<f64, X, Y, Z>((&x[at], &y[at]), new));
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
