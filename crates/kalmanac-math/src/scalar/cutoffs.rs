//! How dual numbers notice that a model may have lost a derivative.
//!
//! Code that divides by a length gives zero a special case, and nalgebra's special cases return
//! constants. The value is then right, and the derivative is silently zero. Code with no special
//! case takes the root of zero, and the derivative is NaN even where there is one. Both happen
//! *inside a cut-off*, which a number that carries derivatives can tell:
//!
//! | It is | As in |
//! | --- | --- |
//! | compared with `ε` or `ε²`, and is no larger | `UnitQuaternion::new`, `from_matrix` |
//! | a length of zero or a squared one, inside a tiny guard | `scaled_axis`, `Unit::try_new` |
//! | found equal to a constant | `Rotation3::from_axis_angle`, `axpy` |
//! | a cosine of about one, compared with one or given to `acos` | `slerp`, `rotation_between` |
//! | zero, under a root | `v * v.norm()` |
//!
//! A comparison returns a bare `bool`, so these are noted for the thread. A note only raises a
//! doubt, and whoever is watching settles it.

use core::cell::Cell;

use super::Float;

/// The largest number that a length of zero is compared with only to avoid dividing by it. A larger
/// one is taken for a feature of the model, such as a dead zone.
pub const WIDEST_GUARD: f64 = 1e-8;

/// A square `s = x²` has the slope `2 x x′`, so that `s′² / s = 4 x′²`. Up to this ratio a small
/// number is taken for one, which allows `x′` to be 50.
const STEEPEST_SQUARE: f64 = 1e4;

/// How many roundings a cosine of one may have suffered.
const ROUNDINGS: f64 = 64.0;

/// What one evaluation noticed.
#[derive(Clone, Copy, Debug)]
pub struct Noticed {
    /// How often a number was inside a cut-off.
    pub inside: u32,
    /// The derivative of the fastest of those numbers.
    pub inside_rate: f64,
    /// The largest derivative of any number that was compared with `ε` or `ε²`, inside or not.
    pub compared_rate: f64,
    /// The widest of the model's own guards that a length of zero was compared with.
    pub guard: f64,
    /// In a probe, the shortest step that would change the outcome of a clear test against zero.
    pub span: f64,
    /// Whether `acos` was given about one, where it loses half its digits.
    pub flat_cosine: bool,
}

impl Noticed {
    const NOTHING: Self = Self {
        inside: 0,
        inside_rate: 0.0,
        compared_rate: 0.0,
        guard: 0.0,
        span: f64::INFINITY,
        flat_cosine: false,
    };

    fn count(&mut self, rate: f64) {
        self.inside = self.inside.saturating_add(1);
        if rate.abs() > self.inside_rate.abs() {
            self.inside_rate = rate;
        }
    }
}

/// What an evaluation is for.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    /// The derivatives themselves.
    Derivatives,
    /// A search for the way out of the cut-offs. A root of zero then has a slope of zero, so that
    /// it spoils no other term.
    Probe {
        /// Guards up to this wide count as cut-offs. For nested numbers, whose second derivatives
        /// need more room, every cut-off at zero is this wide.
        width: f64,
    },
}

std::thread_local! {
    static WATCH: Cell<(Purpose, Noticed)> =
        const { Cell::new((Purpose::Derivatives, Noticed::NOTHING)) };
    /// All that quick numbers note.
    static INSIDE: Cell<bool> = const { Cell::new(false) };
}

/// What is noticed from its start to its end. Watches nest, and the outer one then sees nothing of
/// the inner one, even if a model panics.
#[derive(Debug)]
pub struct Watch((Purpose, Noticed));

impl Watch {
    /// Starts watching the dual numbers of this thread that are not quick.
    #[inline]
    pub fn start(purpose: Purpose) -> Self {
        Self(WATCH.replace((purpose, Noticed::NOTHING)))
    }

    /// What they noticed.
    #[inline]
    pub fn end(self) -> Noticed {
        WATCH.get().1
    }
}

impl Drop for Watch {
    #[inline]
    fn drop(&mut self) {
        WATCH.set(self.0);
    }
}

/// A [`Watch`] for quick numbers, which give up and so need no details.
#[derive(Debug)]
pub struct QuickWatch(bool);

impl QuickWatch {
    /// Starts watching the quick numbers of this thread.
    #[inline(always)]
    pub fn start() -> Self {
        Self(INSIDE.replace(false))
    }

    /// Whether any was inside a cut-off.
    #[inline(always)]
    pub fn end(self) -> bool {
        INSIDE.replace(self.0)
    }
}

/// Lets `change` add to what has been noticed, given the width of a probe.
#[cold]
#[inline(never)]
fn note(change: &dyn Fn(&mut Noticed, f64)) {
    let (purpose, mut noticed) = WATCH.get();
    change(&mut noticed, if let Purpose::Probe { width } = purpose { width } else { 0.0 });
    WATCH.set((purpose, noticed));
}

/// Notes a number inside a cut-off. Here and below, `rate` is its derivative.
#[inline(always)]
pub(super) fn inside<const QUICK: bool>(rate: impl FnOnce() -> f64) {
    if QUICK {
        crate::kernel::seldom();
        INSIDE.set(true);
    } else {
        let rate = rate();
        note(&|noticed, _| noticed.count(rate));
    }
}

/// Notes that `value` is put in order with the constant `bound`.
#[inline(always)]
pub(super) fn ordered<T: Float, const QUICK: bool>(value: f64, bound: f64, rate: impl Fn() -> f64) {
    let (size, limit) = (value.abs(), bound.abs());
    let is_precision = limit == T::EPSILON || limit == T::EPSILON * T::EPSILON;
    // Unlike the `x` of `x > 0.0`, a squared length is level at zero, and a length has no slope.
    // The margin is for a square that has underflowed before its derivative.
    let is_no_length = || match size {
        0.0 => !(T::MIN_POSITIVE / T::EPSILON..f64::INFINITY).contains(&rate().powi(2)),
        _ => size <= limit && rate().powi(2) <= STEEPEST_SQUARE * size,
    };
    if limit == 1.0 {
        if (value - bound).abs() <= ROUNDINGS * T::EPSILON {
            inside::<QUICK>(rate);
        }
    } else if QUICK {
        if size <= limit && (is_precision || limit <= WIDEST_GUARD && is_no_length()) {
            inside::<QUICK>(rate);
        }
    } else if is_precision || size.max(limit) <= WIDEST_GUARD || limit == 0.0 && is_probe() {
        let (rate, is_no_length) = (rate(), is_no_length());
        note(&|noticed, width| {
            if is_precision {
                noticed.compared_rate = noticed.compared_rate.max(rate.abs());
            } else if is_no_length {
                noticed.guard = noticed.guard.max(limit);
            } else if size > T::EPSILON.sqrt() {
                noticed.span = noticed.span.min(size / rate.abs());
            }
            let edge = if T::NATIVE { limit } else { limit.max(width) };
            if is_no_length || size <= edge && (is_precision || limit <= width && edge > 0.0) {
                noticed.count(rate);
            }
        });
    }
}

/// Notes the argument of `acos`, whose slope has the relative error `ε / (1 - cosine)`, and tells
/// whether that slope is to be zero.
#[inline(always)]
pub(super) fn cosine<T: Float, const QUICK: bool>(cosine: f64, rate: impl FnOnce() -> f64) -> bool {
    if cosine > 1.0 - T::EPSILON.sqrt() / 4.0 {
        inside::<QUICK>(rate);
        if !QUICK {
            note(&|noticed, _| noticed.flat_cosine = true);
            return cosine == 1.0 && is_probe();
        }
    }
    false
}

/// Notes the argument of a root, and tells whether its slope is to be zero. Quick numbers need no
/// note, since their NaN makes the step give up.
#[inline(always)]
pub(super) fn root<T: Float>(argument: f64, rate: impl FnOnce() -> f64) -> bool {
    let size = argument.abs();
    if size >= if T::NATIVE { T::MIN_POSITIVE } else { WIDEST_GUARD } {
        return false;
    }
    let rate = rate();
    note(&|noticed, width| {
        if size < T::MIN_POSITIVE.max(width) {
            noticed.count(rate);
        }
    });
    size == 0.0 && is_probe()
}

#[inline(always)]
fn is_probe() -> bool {
    matches!(WATCH.get().0, Purpose::Probe { .. })
}
