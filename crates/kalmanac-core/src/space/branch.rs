//! The offsets to one point that differ by whole turns.

use kalmanac_math::kernel::{self, Shared, plain};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::{Float, Size, Vector};

use crate::space::{Angles, Space, moved, transport_back};

/// Newton's method doubles its digits in each round, once it is within a radian or so.
const NEWTON_ROUNDS: usize = 8;

impl<N: Size> Angles<N> {
    /// `to ⊖ from`, with as many whole turns as bring it nearest to `guess`.
    pub fn minus_near<T: Float, X: Space<Dim = N>>(
        &self,
        (to, from): (&X::Point<T>, &X::Point<T>),
        guess: &Vector<T, N>,
    ) -> Scratch<T, N> {
        let short = self.minus::<T, X>(to, from);
        let is_apart = |other: &Vector<T, N>| {
            let turns = |&i: &usize| self.is_marked(i) || X::is_rotation(from, i);
            let gaps = (0..short.nrows()).filter(turns).map(|i| (other[i] - short[i]).powi(2));
            gaps.fold(T::zero(), |sum, gap| sum + gap) > T::pi().powi(2)
        };
        if !is_apart(guess) {
            return short;
        }
        let mut offset = pool::copy(guess);
        for _ in 0..NEWTON_ROUNDS {
            let gap = self.minus::<T, X>(to, &moved::<T, X>(from, offset.as_slice()));
            let back = transport_back::<T, X>(from, offset.as_slice());
            offset = kernel::add_product(Shared, &offset, &back, plain(&gap));
        }
        if is_apart(&offset) && kernel::all_finite(offset.as_slice()) { offset } else { short }
    }
}
