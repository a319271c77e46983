//! Several bounds at once, by expectation propagation. See Cunningham, Hennig and Lacoste-Julien,
//! *Gaussian probabilities and expectation propagation*.
//!
//! Each bound is replaced by a *site*: a pseudo-measurement of its component. The *cavity* of a
//! site is the belief updated by all the other sites. Each site in turn is chosen to give its
//! cavity the same mean and variance as truncation would. That is repeated until no site changes.

use core::ops::RangeBounds;

use kalmanac_math::kernel::Shared;
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::tolerance::ACCUMULATED_ROUNDING;
use kalmanac_math::{Float, Size};
use nalgebra::U1;

use super::bounds::{Cut, with_site};
use crate::belief::{Belief, Form};
use crate::check;
use crate::error::Error;
use crate::space::Space;
use crate::step::Steps;

/// Bounds that can all hold settle within a few dozen sweeps. Others narrow the belief for ever.
const MOST_SWEEPS: usize = 500;

impl<T: Float, X: Space, F: Form> Belief<T, X, F> {
    /// Truncates the belief to bounds on several components at once. Truncating them one after the
    /// other can push an earlier mean out of its bounds again; here each mean ends inside its own.
    ///
    /// The moments are exact for one bound or for independent components. Otherwise they are those
    /// of expectation propagation, whose deviations come out low where two bounds cut nearly the
    /// same thing off.
    ///
    /// ```
    /// use kalmanac_core::prelude::*;
    ///
    /// let mut masses = Gaussian::new(vector![0.1, -0.3], matrix![0.04, -0.036; -0.036, 0.04])?;
    /// masses.truncate_all([(0, 0.0..), (1, 0.0..)])?;
    /// assert_eq!(format!("{masses:.2}"), "[0.03 ± 0.03, 0.03 ± 0.02]");
    /// # Ok::<(), Error>(())
    /// ```
    ///
    /// All the ranges must have one type, so to mix kinds, write a missing bound as an infinite
    /// one.
    ///
    /// # Errors
    /// As [`truncate`](Self::truncate); if a component is listed twice; if an angle is so uncertain
    /// that it also reaches its bounds the long way round; or [`Error::Contradiction`] if no state
    /// that the belief allows meets them all. The belief is then unchanged.
    pub fn truncate_all(
        &mut self,
        bounds: impl IntoIterator<Item = (usize, impl RangeBounds<T>)>,
    ) -> Result<(), Error> {
        self.cut_to_all(bounds).map(drop)
    }

    /// [`truncate_all`](Self::truncate_all), and the sites that it came to.
    pub(super) fn cut_to_all(
        &mut self,
        bounds: impl IntoIterator<Item = (usize, impl RangeBounds<T>)>,
    ) -> Result<Sites<T, X::Dim>, Error> {
        let mut sites = Sites::new(self.size());
        let mut seen = pool::filled(self.size(), U1, false);
        for (index, bounds) in bounds {
            let planned = self.planned(index, bounds)?;
            if core::mem::replace(&mut seen[index], true) {
                return Err(Error::RepeatedComponent { index });
            }
            let Some((cut, is_angle)) = planned else { continue };
            check::supported_at(
                cut.component,
                !is_angle || cut.other_turns().next().is_none(),
                "an angle among several bounds is so uncertain that it reaches them the long way \
                 round; `truncate` it alone",
            )?;
            sites.push(cut);
        }
        if sites.count > 0 {
            let mut errors = self.errors();
            sites.settle(&errors)?;
            sites.condition(&mut errors, 0..sites.count)?;
            self.commit(self.with_errors(errors, X::reset)?);
        }
        Ok(sites)
    }
}

/// A bound and its site.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Site<T> {
    /// The bound on the belief as it was.
    cut: Cut<T>,
    /// The reading of the belief's error, and its variance; none while the bound cuts nothing off.
    reading: Option<(T, T)>,
    /// The mean and the deviation of that error in the last cavity.
    cavity: (T, T),
}

/// At most one site for each component, in the first `count` places.
pub(super) struct Sites<T: Float, N: Size> {
    list: Scratch<Option<Site<T>>, N>,
    count: usize,
}

impl<T: Float, N: Size> Sites<T, N> {
    fn new(size: N) -> Self {
        Self { list: pool::filled(size, U1, None), count: 0 }
    }

    /// The component that each site reads, with the value of its error and that value's variance.
    pub fn readings(&self) -> impl Iterator<Item = (usize, (T, T))> {
        self.list.iter().flatten().filter_map(|site| Some((site.cut.component, site.reading?)))
    }

    fn push(&mut self, cut: Cut<T>) {
        self.list[self.count] =
            Some(Site { cut, reading: None, cavity: (T::zero(), cut.deviation) });
        self.count += 1;
    }

    fn settle<F: Form>(&mut self, prior: &Belief<T, N, F>) -> Result<(), Error> {
        let mut unsettled = None;
        for sweep in 0..MOST_SWEEPS {
            unsettled = self.sweep(prior.clone(), 0..self.count)?;
            if unsettled.is_none() && sweep > 0 {
                break;
            }
        }
        unsettled.map_or(Ok(()), |index| Err(Error::Contradiction { index }))
    }

    /// Refits these sites, where `given` has been updated by all the others, and returns a
    /// component whose cavity has changed. Halving the list recursively builds each cavity without
    /// ever removing a site, which would suffer cancellation in a tail.
    fn sweep<F: Form>(
        &mut self,
        mut given: Belief<T, N, F>,
        sites: core::ops::Range<usize>,
    ) -> Result<Option<usize>, Error> {
        if sites.len() == 1 {
            return self.list[sites.start].as_mut().map_or(Ok(None), |site| site.renew(&given));
        }
        let middle = sites.start.midpoint(sites.end);
        let (first, second, mut cavity) = (sites.start..middle, middle..sites.end, given.clone());
        self.condition(&mut cavity, second.clone())?;
        let moved = self.sweep(cavity, first.clone())?;
        self.condition(&mut given, first)?;
        Ok(self.sweep(given, second)?.or(moved))
    }

    /// Conditions a belief about the errors on these sites.
    fn condition<F: Form>(
        &self,
        errors: &mut Belief<T, N, F>,
        sites: core::ops::Range<usize>,
    ) -> Result<(), Error> {
        for Site { cut, reading, .. } in self.list.as_slice()[sites].iter().flatten() {
            if let Some((value, variance)) = reading {
                let site = (*value - errors.mean[cut.component], *variance);
                with_site(cut.component, site, |inputs, line| errors.condition_on(inputs, line))?;
            }
        }
        Ok(())
    }
}

impl<T: Float> Site<T> {
    /// Refits the pseudo-measurement to this `cavity`. Returns the component if the cavity has
    /// changed since the last sweep.
    fn renew<N: Size, F: Form>(
        &mut self,
        cavity: &Belief<T, N, F>,
    ) -> Result<Option<usize>, Error> {
        let component = self.cut.component;
        let part = cavity.part::<U1>(&pool::filled(U1, U1, component))?;
        let (shift, deviation) = (part.mean[0], part.basis(Shared)?[0]);
        let cut = Cut { mean: self.cut.mean + shift, deviation, ..self.cut };
        self.reading = cut.site()?.map(|(residual, variance)| (shift + residual, variance));

        let before = core::mem::replace(&mut self.cavity, (shift, deviation));
        let change = (shift - before.0).abs() + (deviation - before.1).abs();
        let rounding = (cut.mean.abs() + shift.abs()) * ACCUMULATED_ROUNDING.get();
        Ok((change > deviation * T::of(T::EPSILON).sqrt() + rounding).then_some(component))
    }
}
