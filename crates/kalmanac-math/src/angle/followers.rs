//! Detecting which outputs of a sensor are angles, because they advance one for one with an angle
//! in the state. Such an output is a *follower* of that angle.

use super::wrap_angle;
use crate::Float;
use crate::kernel::{self, rolled};
use crate::tolerance::{COMPASS_SLACK, DEVIATIONS_IN_A_TURN, MOST_TURNS_READ, UNKNOWN_DEVIATION};

/// The number of equal strides in which an angle is taken round its circle. Over five, no smooth
/// function of the angle's sine and cosine keeps pace with it, unless it is a sawtooth itself.
const STRIDES: usize = 5;

/// The search for followers. It works on slices, so that all sensors share the code.
#[expect(missing_debug_implementations, reason = "it holds closures")]
pub struct Search<'a, T> {
    /// Writes the outputs after a step in one component of the state.
    pub outputs: &'a dyn Fn(usize, T, &mut [T]) -> Option<()>,
    /// Whether a component of the state is an angle.
    pub is_angle: &'a dyn Fn(usize) -> bool,
    /// The outputs that the sensor declares to be angles.
    pub declared: Option<&'a [bool]>,
    /// The further outputs that the search has found to be angles.
    pub found: &'a mut [bool],
    /// Workspace of three numbers for each output.
    pub room: &'a mut [T],
}

impl<T: Float> Search<'_, T> {
    /// Finds the outputs that follow an angle among this many `states`. Returns whether any does.
    #[inline(never)]
    pub fn find_followers(&mut self, states: usize) -> bool {
        let mut any = false;
        for component in rolled(0..states) {
            any |= (self.is_angle)(component) && self.go_round(component).is_some();
        }
        any
    }

    /// Takes one `component` of the state round its circle, and finds the outputs that keep pace
    /// with it, either way round. It stops as soon as none is left, which is usually after one
    /// stride.
    fn go_round(&mut self, component: usize) -> Option<()> {
        let (m, stride) = (self.found.len(), T::two_pi() / T::of(STRIDES as f64));
        // Which way each output has gone: one or minus one, and zero once it has dropped out.
        let (senses, values) = self.room.split_at_mut(m);
        let (mut last, mut next) = values.split_at_mut(m);
        for i in rolled(0..m) {
            let is_known = self.found[i] || self.declared.is_some_and(|declared| declared[i]);
            senses[i] = if is_known { T::zero() } else { T::one() };
        }
        let any_left = |senses: &[T]| senses.iter().any(|sense| !sense.is_zero()).then_some(());
        any_left(senses)?;

        let mut angle = T::zero();
        (self.outputs)(component, angle, last)?;
        for count in rolled(0..STRIDES) {
            angle += stride;
            (self.outputs)(component, angle, next)?;
            for i in rolled(0..m) {
                let change = next[i] - last[i];
                let turn = if change.abs() < T::two_pi() { wrap_angle(change) } else { T::zero() };
                if count == 0 && turn < T::zero() {
                    senses[i] = -senses[i];
                }
                if (turn * senses[i] - stride).abs() > T::of(COMPASS_SLACK) {
                    senses[i] = T::zero();
                }
            }
            any_left(senses)?;
            (last, next) = (next, last);
        }
        rolled(0..m).for_each(|i| self.found[i] |= !senses[i].is_zero());
        Some(())
    }

    /// Unmarks the found outputs that are too large to be angles, or that a state which is not an
    /// angle makes too uncertain, given the states' `variances`.
    #[inline(never)]
    pub fn drop_lengths(&mut self, variances: &[T]) -> Option<()> {
        let (m, turn) = (self.found.len(), T::two_pi());
        let (centre, values) = self.room[m..].split_at_mut(m);
        (self.outputs)(0, T::zero(), centre)?;
        rolled(0..m)
            .for_each(|i| self.found[i] &= centre[i].abs() <= turn * T::of(MOST_TURNS_READ));
        for j in rolled(0..variances.len()).filter(|&j| !(self.is_angle)(j)) {
            let deviation = kernel::root(variances[j]).min(T::of(UNKNOWN_DEVIATION));
            let moves = |values: &[T], i: usize, by: T| (values[i] - centre[i]).abs() > by;
            // Evaluate the model far from the mean only if a short step suggests the need.
            (self.outputs)(j, deviation, values)?;
            if rolled(0..m)
                .any(|i| self.found[i] && moves(values, i, turn / T::of(DEVIATIONS_IN_A_TURN)))
            {
                (self.outputs)(j, deviation * T::of(DEVIATIONS_IN_A_TURN), values)?;
                rolled(0..m).for_each(|i| self.found[i] &= !moves(values, i, turn));
            }
        }
        Some(())
    }
}
