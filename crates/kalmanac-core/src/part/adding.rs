//! Where new components go in a state that grows.

use core::any::TypeId;
use core::ops::Range;

use kalmanac_math::pool::Scratch;
use kalmanac_math::{Float, Size};
use nalgebra::{Dyn, U1};

use super::edit::{Edit, MAX_STATES, Outputs, sources};
use super::{Components, Editor, listed};
use crate::belief::{Belief, Form};
use crate::check;
use crate::error::Error;
use crate::space::{Layout, Space, check_fit, layout_of};

/// Makes the edit that `plan` gives, and returns the components that it added.
pub fn add<'a, T: Float, X: Space, F: Form, K: Size, M: Size>(
    state: &mut (impl Editor<T, X, F> + ?Sized),
    plan: impl FnOnce(&Belief<T, X, F>) -> Result<Edit<'a, T, X, K, M>, Error>,
) -> Result<Range<usize>, Error> {
    let mut added = 0..0;
    state.edit(|belief| plan(belief).inspect(|edit| added = edit.added.clone()))?;
    Ok(added)
}

/// Requires room for `count` components more, before anything of that size is made.
pub fn check_room<T: Float, X: Space<Dim = Dyn>, F: Form>(
    belief: &Belief<T, X, F>,
    count: usize,
) -> Result<(), Error> {
    check::at_most("the number of states", belief.size().0.saturating_add(count), MAX_STATES)
}

/// The state with the outputs added.
pub fn with_outputs<'a, T: Float, X: Space<Dim = Dyn>, F: Form, P: Space, Y: Space>(
    belief: &Belief<T, X, F>,
    outputs: Outputs<'a, '_, T, P, Y>,
) -> Result<Edit<'a, T, X, P::Dim, Y::Dim>, Error> {
    let (n, count) = (belief.size().0, outputs.line.jacobian.nrows());
    with(belief, (count, |j| n + j), Some(TypeId::of::<Y>()), outputs)
}

/// The state with copies of these components added.
pub fn with_copies<T: Float, X: Space<Dim = Dyn>, F: Form>(
    belief: &Belief<T, X, F>,
    components: impl Components,
) -> Result<Edit<'static, T, X, U1, U1>, Error> {
    let copied = listed::<_, Dyn>(components, belief.size())?;
    with(belief, (copied.len(), |j| copied[j]), None, Outputs::none())
}

/// The state with `count` components more, each from its `source`. They go to the end of the list
/// whose items are in their `space`, or else of the only list that they fit.
fn with<'a, T: Float, X: Space<Dim = Dyn>, F: Form, P: Space, Y: Space>(
    belief: &Belief<T, X, F>,
    (count, source): (usize, impl Fn(usize) -> usize),
    space: Option<TypeId>,
    outputs: Outputs<'a, '_, T, P, Y>,
) -> Result<Edit<'a, T, X, P::Dim, Y::Dim>, Error> {
    let (n, old) = (belief.size().0, X::layout(belief.mean()));
    let inserted = |at: usize| -> Result<Scratch<usize, Dyn>, Error> {
        sources(n + count, |i| match i.checked_sub(at) {
            Some(j) if j < count => source(j),
            Some(_) => i - count,
            None => i,
        })
    };
    let longer = |list: usize| -> Layout {
        let more = |k: usize| if k == list { count / old.lists()[k].item } else { 0 };
        old.with_lengths(|k| old.lists()[k].len + more(k))
    };
    let (at, layout) = if X::LISTS < 2 || count == 0 {
        (n, layout_of::<T, X, X>(belief.mean(), &inserted(n)?.0)?)
    } else {
        let is_own = |list: &usize| space.is_some() && old.lists()[*list].space == space;
        let has_own = (0..X::LISTS).any(|list| is_own(&list));
        let mut chosen = None;
        for list in (0..X::LISTS).filter(|list| is_own(list) || !has_own) {
            let (at, layout) = (old.components(list).end, longer(list));
            let (points, sources) = ((belief.mean(), &outputs.line.mean.0), inserted(at)?);
            let fits = layout.size() == n + count
                && check_fit::<T, X, Y, X>(points, (&sources, &layout)).is_ok();
            if fits && chosen.replace((at, layout)).is_some() {
                let reason = "the new states fit more than one list of the state; give each list \
                              a space of its own, and `join` or `append` states in that space";
                return Err(Error::Unsupported { reason, index: None });
            }
        }
        chosen.ok_or(Error::NotAPart { position: n })?
    };
    let mut edit = Edit::new(belief, (inserted(at)?, &layout), outputs)?;
    edit.added = at..at + count;
    Ok(edit)
}
