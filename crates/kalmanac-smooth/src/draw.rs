//! The simulation smoother: the backward recursion, with each state drawn before it goes on.
//!
//! This is the forward filtering and backward sampling of Carter and Kohn, and of
//! Frühwirth-Schnatter (both 1994).

use alloc::vec::Vec;

use kalmanac_core::backend::{BeliefParts, check_finite, coordinates, draw_belief};
use kalmanac_core::nalgebra::U1;
use kalmanac_core::{Belief, Error, Float, Form, PointOf, Space};
use kalmanac_math::kernel::{self, Shared, plain};
use kalmanac_math::pool::{self, Scratch};

use crate::Trajectory;
use crate::link::{Link, Way};
use crate::sweep::{Sweep, angles};

impl<T: Float, X: Space, F: Form> Trajectory<T, X, F> {
    /// Draws one whole path, `x₀` first, from the joint distribution of the states given every
    /// reading. [`smooth`](Self::smooth) gives the marginals of that distribution. `normal`
    /// supplies standard normal numbers.
    ///
    /// The path obeys exact readings, and moves only as the process noise allows.
    ///
    /// # Errors
    /// If a state is still unknown or is not finite, in an [`Error::AtStep`].
    pub fn draw(&self, mut normal: impl FnMut() -> f64) -> Result<Vec<PointOf<T, X>>, Error> {
        let (mut normal, mut path) = (|| T::of(normal()), Vec::with_capacity(self.len()));
        let mut way = self.links.way_back(self)?;
        let last = way.sweep.draw_last(self.belief(), &mut normal);
        if let Err(Error::NoInformation { .. }) = last {
            // The last step carries every unknown, even one that only an earlier state depends on.
            self.check_known()?;
        }
        path.push(last.map_err(|error| error.at_step(self.len() - 1))?);
        way.each(|sweep, link, k| {
            let next = (&self[k + 1], &path[path.len() - 1]);
            let state = sweep.draw(link, &self[k], next, &mut normal);
            path.push(state.map_err(|error| error.at_step(k))?);
            Ok(())
        })?;
        path.reverse();
        Ok(path)
    }

    /// Names the latest state that the readings leave unknown.
    fn check_known(&self) -> Result<(), Error> {
        for (k, belief) in self.smooth()?.iter().enumerate().rev() {
            belief.factor().map_err(|error| error.at_step(k))?;
        }
        Ok(())
    }
}

impl<T: Float> Sweep<T> {
    fn draw_last<X: Space, F: Form>(
        &mut self,
        last: &Belief<T, X, F>,
        normal: &mut impl FnMut() -> T,
    ) -> Result<X::Point<T>, Error> {
        let Some(all) = &mut self.next else {
            return checked::<T, X>(&draw_belief(last, &last.factor()?, normal));
        };
        *all = all.drawn(normal)?;
        moved(last, &all.mean(last.size()))
    }

    /// `x_k`, given the `state` that was drawn for the `next` belief.
    fn draw<X: Space, F: Form>(
        &mut self,
        link: &Link<T, X>,
        filtered: &Belief<T, X, F>,
        (next, state): (&Belief<T, X, F>, &X::Point<T>),
        normal: &mut impl FnMut() -> T,
    ) -> Result<X::Point<T>, Error> {
        let (later, surprise) =
            (self.next.take(), angles(filtered, next).minus::<T, X>(state, &link.predicted));
        let shift = match &link.way {
            Way::Line { gain, remainder } => {
                let standard = pool::tabulate(filtered.size(), U1, |_, _| normal());
                let rest =
                    kernel::product(Shared, &remainder.clone().into_root(), plain(&standard));
                kernel::add_product(Shared, &rest, gain, plain(&surprise))
            }
            Way::Coordinates { filtered: own, predicted } => {
                let later = match later {
                    Some(later) => later,
                    None => {
                        let place = coordinates::<T, X>(state);
                        predicted.given_state(surprise.as_slice(), place.as_slice(), F::FACTORED)?
                    }
                };
                let all = own.given_coordinates(&later.earlier(surprise.nrows())).drawn(normal)?;
                let shift = all.mean(filtered.size());
                self.pass_on(own, all);
                shift
            }
        };
        moved(filtered, &shift)
    }
}

fn moved<T: Float, X: Space, F: Form>(
    belief: &Belief<T, X, F>,
    shift: &Scratch<T, X::Dim>,
) -> Result<X::Point<T>, Error> {
    checked::<T, X>(&belief.angles().plus::<T, X>(belief.mean(), shift.as_slice()))
}

fn checked<T: Float, X: Space>(state: &X::Point<T>) -> Result<X::Point<T>, Error> {
    check_finite::<T, X>("the drawn state", state).map(|()| state.clone())
}
