//! The augmented filter's prediction, which treats the coefficients `δ` as known.

use kalmanac_core::Error;
use kalmanac_core::backend::{Joint, root};
use kalmanac_core::nalgebra::{DMatrix, Dyn, U1};
use kalmanac_math::kernel::{self, Shared, magnitudes, plain};
use kalmanac_math::pool::{self, Scratch, corner};
use kalmanac_math::tolerance::ACCUMULATED_ROUNDING;
use kalmanac_math::{Float, Size};

use super::Augmented;

impl<T: Float> Augmented<T> {
    /// Predicts through `joint`, whose slope must be with respect to the state. If `linked`, the
    /// present coordinates are carried along for the smoother.
    pub fn time_updated<N: Size, M: Size>(
        &self,
        joint: Joint<'_, T, N, M>,
        linked: bool,
    ) -> Result<Self, Error> {
        joint.resized(|joint| self.moved(joint, linked))
    }

    /// The rows are the next state, of any size, and then, if `linked`, the present `z` and `δ`:
    ///
    /// ```text
    ///      ⎡ F a ⎤         ⎡ √Q  F L ⎤                         ⎡ F D ⎤
    /// a ←  ⎢  0  ⎥    L ←  ⎢ 0    I  ⎥ made triangular    D ←  ⎢  0  ⎥
    ///      ⎣  0  ⎦         ⎣ 0    0  ⎦                         ⎣  I  ⎦
    /// ```
    #[inline(never)]
    pub(super) fn moved(&self, joint: Joint<'_, T, Dyn, Dyn>, linked: bool) -> Result<Self, Error> {
        let transition = &Self::jacobian(joint)?.0;
        let (n, m, d) = (self.states, transition.nrows(), self.reach.ncols());
        let rows = Dyn(if linked { m + n + d } else { m });
        // The states' rows, and below them an identity that starts at row `first`.
        let above_identity = |states: &DMatrix<T>, first: usize| {
            pool::tabulate(rows, Dyn(states.ncols()), |i, j| match i < m {
                true => states[(i, j)],
                false if i == first + j => T::one(),
                false => T::zero(),
            })
        };

        let offset = corner(&self.offset, Dyn(n), U1);
        let offset = kernel::product(Shared, transition, plain(&offset));
        let mut factor = corner(&joint.unexplained_root(Shared), rows, rows);
        let moved = root::moved(Shared, &self.factor::<Dyn>(), joint);
        kernel::qr_update(Shared, &mut factor, above_identity(&moved, m));
        let (reach, scales) = self.moved_reach(transition);

        let mut next =
            self.with_rows(corner(&offset, rows, U1), factor, above_identity(&reach, m + n));
        next.states = m;
        next.forget(&scales);
        next.checked()
    }

    /// `F D` with its rounding dropped, and the terms that it was summed from.
    fn moved_reach(&self, transition: &DMatrix<T>) -> (Scratch<T, Dyn, Dyn>, Scratch<T, Dyn, Dyn>) {
        let before = corner(&self.reach, Dyn(self.states), self.evidence.size());
        let sizes = magnitudes(transition);
        let terms_after =
            |reach: &DMatrix<T>| kernel::product(Shared, &sizes, plain(&magnitudes(reach)));
        let (mut reach, scales) =
            (kernel::product(Shared, transition, plain(&before)), terms_after(&before));
        kernel::drop_cancelled(&mut reach, &scales, ACCUMULATED_ROUNDING.get());
        // An entry such as `cos(π/2)` is rounding error, though no sum cancelled to give it. It is
        // recognised by comparison with the terms that the next step would add to it.
        if transition.is_square() {
            let next = terms_after(&reach);
            kernel::drop_cancelled(&mut reach, &next, ACCUMULATED_ROUNDING.get());
        }
        (reach, scales)
    }

    /// Gives each free direction that no longer moves the states a coefficient of its own, which
    /// then moves them by exactly nothing. Rounding would otherwise pass for a regressor.
    fn forget(&mut self, scales: &DMatrix<T>) {
        let reach = corner(&self.reach, Dyn(self.states), self.evidence.size());
        for (k, direction) in self.evidence.forgotten(&reach, scales) {
            for matrix in [&mut self.reach, &mut self.origin] {
                let moved = kernel::product(Shared, matrix, plain(&direction));
                matrix.set_column(k, &moved.0);
            }
            let clear = |entry: &mut T| *entry = kernel::without_value(*entry);
            self.reach.column_mut(k).iter_mut().take(self.states).for_each(clear);
            self.evidence.root.row_mut(k).iter_mut().for_each(clear);
        }
    }
}
