//! How dual numbers notice that a model may have lost a derivative.
//!
//! Code that divides by a length treats zero as a special case, and nalgebra's special cases return
//! constants. The value is then right, but the derivative is silently zero. Code with no special
//! case takes the square root of zero, and the derivative is NaN even where one exists. In both
//! cases the number is *inside a cut-off*, which a dual number can detect:
//!
//! | It is | As in |
//! | --- | --- |
//! | compared with `ε` or `ε²`, and is no larger | `UnitQuaternion::new`, `from_matrix` |
//! | a length of zero or a squared one, inside a tiny guard | `scaled_axis`, `Unit::try_new` |
//! | found equal to a constant | `Rotation3::from_axis_angle`, `axpy` |
//! | a cosine of about one, compared with one or given to `acos` | `slerp`, `rotation_between` |
//! | zero, under a root | `v * v.norm()` |
//!
//! A comparison returns a bare `bool`, so these events are recorded on the side, as `notes.rs`
//! describes. A note means only that a derivative may be wrong. The code that started the watch
//! decides whether it is.

use nalgebra::{ComplexField, RealField};

pub use super::notes::ARE_SHARED;
use super::notes::{self, Words};
use super::{Float, Number};

/// The largest number that a length of zero is compared with only to avoid dividing by it. A larger
/// one is taken for a feature of the model, such as a dead zone.
pub const WIDEST_GUARD: f64 = 1e-8;

/// A square `s = x²` has the derivative `2 x x′`, so `s′² / s = 4 x′²`. A small number is taken to
/// be a square if this ratio is at most this limit, which allows `x′` to be 50.
const STEEPEST_SQUARE: f64 = 1e4;

/// How many roundings a cosine of one may have suffered.
const ROUNDINGS: f64 = 64.0;

/// What one evaluation noticed, in the precision of `T`.
#[derive(Clone, Copy, Debug)]
pub struct Noticed<T: Float> {
    /// How often a number was inside a cut-off.
    pub inside: u32,
    /// The largest derivative of any of those numbers.
    pub inside_rate: T::Bare,
    /// The largest derivative of any number that was compared with `ε` or `ε²`, inside or not.
    pub compared_rate: T::Bare,
    /// The widest of the model's own guards that a length of zero was compared with.
    pub guard: T::Bare,
    /// In a probe, the shortest step that would change the outcome of a clear test against zero.
    pub span: T::Bare,
    /// Whether `acos` was given about one, where it loses half its digits.
    pub flat_cosine: bool,
    /// What the evaluation is for.
    pub purpose: Purpose<T>,
}

/// What an evaluation is for.
#[derive(Clone, Copy, Debug)]
pub enum Purpose<T: Float> {
    /// The derivatives themselves.
    Derivatives,
    /// A search for the way out of the cut-offs. A root of zero then has a slope of zero, so that
    /// it spoils no other term.
    Probe {
        /// Guards up to this wide count as cut-offs. For nested numbers, whose second derivatives
        /// need more room, every cut-off at zero is this wide.
        width: T::Bare,
    },
}

// The word of the notes that holds flags, and those flags.
const FLAGS: usize = 1;
const IS_PROBE: u32 = 1;
const FLAT_COSINE: u32 = 2;
/// Set while a watch is active. The filter in a fit runs on unwatched dual numbers, which skip the
/// notes.
const IS_WATCHED: u32 = 4;

impl<T: Float> Noticed<T> {
    fn count(&mut self, rate: T::Bare) {
        self.inside = self.inside.saturating_add(1);
        if rate.abs() > self.inside_rate.abs() {
            self.inside_rate = rate;
        }
    }

    /// The width of a probe, or else zero.
    fn width(&self) -> T::Bare {
        if let Purpose::Probe { width } = self.purpose { width } else { T::Bare::of(0.0) }
    }

    /// What the notes hold.
    #[inline(never)]
    fn load() -> Self {
        let words = notes::details();
        let number = |k: usize| {
            let bits = u64::from(words[2 * k]) << u32::BITS | u64::from(words[2 * k + 1]);
            T::Bare::of(f64::from_bits(bits))
        };
        let is_probe = words[FLAGS] & IS_PROBE != 0;
        Self {
            inside: words[0],
            inside_rate: number(1),
            compared_rate: number(2),
            guard: number(3),
            span: number(4),
            flat_cosine: words[FLAGS] & FLAT_COSINE != 0,
            purpose: if is_probe {
                Purpose::Probe { width: number(5) }
            } else {
                Purpose::Derivatives
            },
        }
    }

    #[inline(never)]
    fn store(self) {
        let mut words = Words::default();
        let numbers = [self.inside_rate, self.compared_rate, self.guard, self.span, self.width()];
        for k in crate::kernel::rolled(0..numbers.len()) {
            let bits = T::from_bare(numbers[k]).to_f64().to_bits();
            (words[2 * k + 2], words[2 * k + 3]) = ((bits >> u32::BITS) as u32, bits as u32);
        }
        let is_probe = matches!(self.purpose, Purpose::Probe { .. });
        words[FLAGS] =
            IS_WATCHED + u32::from(is_probe) * IS_PROBE + u32::from(self.flat_cosine) * FLAT_COSINE;
        words[0] = self.inside;
        notes::set_details(words);
    }
}

/// Records what dual numbers notice, from `start` to `end`. Where each thread has its own notes,
/// watches nest. The outer one then sees nothing of the inner one, even if a model panics.
#[derive(Debug)]
pub struct Watch(Words);

impl Watch {
    /// Starts watching the dual numbers that are not quick. It is `None` if the notes
    /// [`ARE_SHARED`], and another watch has them.
    #[inline]
    pub fn start<T: Float>(purpose: Purpose<T>) -> Option<Self> {
        let watch = notes::claim().then(|| Self(notes::details()))?;
        let (zero, span) = (T::Bare::of(0.0), T::Bare::of(f64::INFINITY));
        let (inside_rate, compared_rate, guard) = (zero, zero, zero);
        Noticed { inside: 0, inside_rate, compared_rate, guard, span, flat_cosine: false, purpose }
            .store();
        Some(watch)
    }

    /// Ends the watch, and returns what the dual numbers noticed.
    #[inline]
    pub fn end<T: Float>(self) -> Noticed<T> {
        Noticed::load()
    }
}

impl Drop for Watch {
    #[inline]
    fn drop(&mut self) {
        notes::set_details(self.0);
        notes::release();
    }
}

/// A [`Watch`] for quick numbers, which give up and so need no details.
#[derive(Debug)]
pub struct QuickWatch(u32);

impl QuickWatch {
    /// Starts watching the quick numbers.
    #[inline(always)]
    pub fn start() -> Self {
        Self(notes::count())
    }

    /// Whether any may have been inside a cut-off.
    #[inline(always)]
    pub fn end(self) -> bool {
        notes::count() != self.0
    }
}

/// Lets `change` add to what has been noticed.
#[cold]
#[inline(never)]
fn note<T: Float>(change: &dyn Fn(&mut Noticed<T>)) {
    if has(IS_WATCHED) {
        let mut noticed = Noticed::load();
        change(&mut noticed);
        noticed.store();
    }
}

/// Notes a number inside a cut-off. Here and below, `rate` is its derivative.
#[inline(always)]
pub(super) fn inside<T: Float, const QUICK: bool>(rate: impl FnOnce() -> T::Bare) {
    if QUICK {
        crate::kernel::seldom();
        notes::add_one();
    } else {
        let rate = rate();
        note::<T>(&|noticed| noticed.count(rate));
    }
}

/// Notes that `value` is compared with the constant `bound` by an inequality.
#[inline(always)]
pub(super) fn ordered<T: Float, const QUICK: bool>(
    value: T::Bare,
    bound: T::Bare,
    rate: impl Fn() -> T::Bare,
) {
    let (size, limit) = (value.abs(), bound.abs());
    if !QUICK && !has(IS_WATCHED) {
        return;
    }
    if limit == 1.0 {
        if (value - bound).abs() <= ROUNDINGS * T::EPSILON {
            inside::<T, QUICK>(rate);
        }
    } else if QUICK {
        if size <= limit
            && (is_precision::<T>(limit)
                || limit <= WIDEST_GUARD && is_no_length::<T>(size, limit, rate()))
        {
            inside::<T, QUICK>(rate);
        }
    } else if is_precision::<T>(limit)
        || size.max(limit) <= WIDEST_GUARD
        || limit == 0.0 && has(IS_PROBE)
    {
        note_order::<T>(size, limit, rate());
    }
}

/// Records the details of such a comparison, given the magnitudes of the value and the bound.
#[cold]
#[inline(never)]
fn note_order<T: Float>(size: T::Bare, limit: T::Bare, rate: T::Bare) {
    let (is_precision, is_no_length) =
        (is_precision::<T>(limit), is_no_length::<T>(size, limit, rate));
    let mut noticed = Noticed::<T>::load();
    if is_precision {
        noticed.compared_rate = noticed.compared_rate.max(rate.abs());
    } else if is_no_length {
        noticed.guard = noticed.guard.max(limit);
    } else if size * size > T::EPSILON {
        noticed.span = noticed.span.min(size / rate.abs());
    }
    let edge = if T::NATIVE { limit } else { limit.max(noticed.width()) };
    if is_no_length || size <= edge && (is_precision || limit <= noticed.width() && edge > 0.0) {
        noticed.count(rate);
    }
    noticed.store();
}

#[inline(always)]
fn is_precision<T: Float>(limit: T::Bare) -> bool {
    limit == T::EPSILON || limit == T::EPSILON * T::EPSILON
}

/// Whether a value looks like a length of zero, or its square. Unlike the `x` of `x > 0.0`, a
/// squared length has a zero derivative at zero, and a length has none. The margin is for a square
/// that has underflowed before its derivative.
#[inline(always)]
fn is_no_length<T: Float>(size: T::Bare, limit: T::Bare, rate: T::Bare) -> bool {
    if size == 0.0 {
        return !(rate * rate >= T::MIN_POSITIVE / T::EPSILON && rate.is_finite());
    }
    size <= limit && rate * rate <= size * STEEPEST_SQUARE
}

/// Notes the argument of `acos`, whose slope has the relative error `ε / (1 - cosine)`, and tells
/// whether that slope is to be zero.
#[inline(always)]
pub(super) fn cosine<T: Float, const QUICK: bool>(
    cosine: T::Bare,
    rate: impl FnOnce() -> T::Bare,
) -> bool {
    let gap = (-cosine + 1.0) * 4.0;
    if gap * gap.abs() < T::EPSILON {
        inside::<T, QUICK>(rate);
        if !QUICK {
            note::<T>(&|noticed| noticed.flat_cosine = true);
            return cosine == 1.0 && has(IS_PROBE);
        }
    }
    false
}

/// Notes the argument of a root, and tells whether its slope is to be zero. Quick numbers need no
/// note, since their NaN makes the step give up.
#[inline(always)]
pub(super) fn root<T: Float>(argument: T::Bare, rate: impl FnOnce() -> T::Bare) -> bool {
    let size = argument.abs();
    if size >= if T::NATIVE { T::MIN_POSITIVE } else { WIDEST_GUARD } {
        return false;
    }
    let rate = rate();
    note::<T>(&|noticed| {
        if size < T::MIN_POSITIVE || size < noticed.width() {
            noticed.count(rate);
        }
    });
    size == 0.0 && has(IS_PROBE)
}

#[inline(always)]
fn has(flag: u32) -> bool {
    notes::word(FLAGS) & flag != 0
}
