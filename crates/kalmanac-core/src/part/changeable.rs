//! Changes of a state that need no filter.

use core::borrow::Borrow;
use core::ops::DerefMut;
#[cfg(feature = "alloc")]
use core::ops::Range;

use kalmanac_math::{Float, Matrix, Size, Vector, pool};
use nalgebra::Dim;
#[cfg(feature = "alloc")]
use nalgebra::Dyn;

use super::Considering;
#[cfg(feature = "alloc")]
use super::adding::{add, check_room, with_copies, with_outputs};
use super::components::{Components, flagged, listed};
use super::edit::{Edit, Outputs, sources};
use crate::belief::{Belief, Form};
use crate::check;
use crate::error::Error;
use crate::space::{DimOf, Point, Space, check_finite, check_layout, layout_of};
use crate::step::Holder;

/// What holds a current belief, and can take an [`Edit`] of it.
pub trait Editor<T: Float, X: Space, F: Form>: Holder<T, X, F> {
    /// Makes the edit that `plan` gives for the belief. If either fails, nothing has changed.
    fn edit<'a, K: Size, M: Size>(
        &mut self,
        plan: impl FnOnce(&Belief<T, X, F>) -> Result<Edit<'a, T, X, K, M>, Error>,
    ) -> Result<(), Error>;
}

/// A state that an update can change: a belief, or a smoother's record of one. To accept either in
/// a function of your own, take `&mut impl Changeable<T, X, F>`.
///
/// Its methods also add, drop and reset components. In a `Trajectory` or a `FixedLag`, each such
/// change is a step of its own, as a prediction is. Only a state of run-time size can change its
/// size. The trait is sealed.
///
/// New components go to the end of the state. In a [`Growing`](crate::Growing) state of several
/// lists they go to the end of their own list, and later lists move up.
///
/// ```
/// use kalmanac_core::prelude::*;
///
/// let mut belief = Gaussian::new(dvector![1.0, 2.0], dmatrix![4.0, 1.0; 1.0, 9.0])?;
/// assert_eq!(belief.clone_states([1])?, 2..3);
/// belief.join(&Gaussian::new(vector![7.0], matrix![1.0])?)?;
/// belief.drop_states(0..2)?;
/// assert_eq!(format!("{belief:.0}"), "[2 ± 3, 7 ± 1]");
/// # Ok::<(), Error>(())
/// ```
///
/// # Errors
/// Each method fails if an index is out of range or repeated, the components cut through a
/// rotation, or there would be no states or more than [`MAX_STATES`](crate::MAX_STATES). Nothing
/// has then changed.
#[allow(clippy::missing_errors_doc, reason = "the trait has them")]
pub trait Changeable<T: Float, X: Space, F: Form>: Editor<T, X, F> {
    /// The current belief.
    #[inline(always)]
    fn current_belief(&self) -> &Belief<T, X, F> {
        self.held()
    }

    /// Replaces the current belief by a `posterior` that was computed elsewhere, for example by
    /// [`intersection`](Belief::intersection). It must have the same size. Components that were
    /// marked as angles stay marked.
    ///
    /// A smoother treats the whole change as information gained at this step, and corrects the
    /// earlier states to match. If the predicted covariance was singular, that can cost half the
    /// smoother's digits, which an ordinary update does not.
    fn update_to(&mut self, posterior: Belief<T, X, F>) -> Result<(), Error> {
        check_layout::<T, X>("the posterior", self.held().mean(), posterior.mean())?;
        let mark = |belief: Belief<T, X, F>, i| match belief.angles.is_marked(i) {
            true => Ok(belief),
            false => belief.with_angle(i),
        };
        let marked = self.held().angles.components().try_fold(posterior, mark)?;
        self.replace(marked)
    }

    /// Treats the `components` as consider states, as in the Schmidt-Kalman filter. An update of
    /// the returned value allows for their uncertainty, but leaves their mean and their covariance
    /// as they are.
    ///
    /// ```
    /// # use kalmanac_core::prelude::*;
    /// let mut belief = Gaussian::new(vector![0.0, 0.0], matrix![3.0, 0.0; 0.0, 1.0])?;
    /// belief.considering([1])?.constrain(&matrix![1.0, 1.0], [4.0])?;
    /// assert_eq!(format!("{belief:.2}"), "[3.00 ± 0.87, 0.00 ± 1.00]");
    /// # Ok::<(), Error>(())
    /// ```
    ///
    /// Such an update takes about twice as long. An update that changes the covariance other than
    /// by a linear reading, as [`Clutter`](crate::Clutter) and [`update_to`](Self::update_to) do,
    /// is refused.
    #[doc(alias("Schmidt", "consider"))]
    fn considering(
        &mut self,
        components: impl Components,
    ) -> Result<Considering<'_, Self, X::Dim>, Error> {
        let reason = "some states are considered already; list them all in one call";
        check::supported(!Self::CONSIDERS, reason)?;
        let (considered, _) = flagged(components, self.held().size())?;
        Ok(Considering { state: self, considered })
    }

    /// Multiplies the covariance of these components by `factor`, which is at least one. They gain
    /// independent noise, so their covariance with the others stays as it is.
    ///
    /// With every component, that is the fading-memory filter. It fails if a variance would
    /// overflow, and in information form it may fail while some state is undetermined.
    #[doc(alias("fading memory", "forgetting factor"))]
    fn inflate_covariance(&mut self, components: impl Components, factor: T) -> Result<(), Error> {
        let requirement = "finite and at least 1";
        check::range("the inflation", factor.to_f64(), factor >= T::one(), requirement)?;
        match flagged(components, self.held().size())? {
            (_, 0) => Ok(()),
            (chosen, _) => self.edit(|belief| Edit::inflating(belief, &chosen, factor - T::one())),
        }
    }

    /// Appends copies of these components to the state, and returns the indices of the copies. When
    /// the originals are later predicted forward, the copies keep the old values and stay
    /// correlated with them.
    #[cfg(feature = "alloc")]
    fn clone_states(&mut self, components: impl Components) -> Result<Range<usize>, Error>
    where
        X: Space<Dim = Dyn>,
    {
        add(self, |belief| with_copies(belief, components))
    }

    /// Removes these components from the state, by marginalising them out. The components after
    /// them move to lower indices.
    #[cfg(feature = "alloc")]
    fn drop_states(&mut self, components: impl Components) -> Result<(), Error>
    where
        X: Space<Dim = Dyn>,
    {
        self.edit(|belief| {
            let mut kept = alloc::vec::Vec::from_iter((0..belief.size().0).map(Some));
            listed::<_, Dyn>(components, belief.size())?.iter().for_each(|&i| kept[i] = None);
            let kept = alloc::vec::Vec::from_iter(kept.into_iter().flatten());
            let left = kept.len();
            check::range("the number of states left", left as f64, left > 0, "at least 1")?;
            Edit::picking(belief, sources(left, |i| kept[i])?)
        })
    }

    /// Appends the states of `other`, as independent of the existing ones, and returns their
    /// indices.
    #[cfg(feature = "alloc")]
    fn join<Y: Space>(&mut self, other: &Belief<T, Y, F>) -> Result<Range<usize>, Error>
    where
        X: Space<Dim = Dyn>,
    {
        add(self, |belief| {
            check_room(belief, other.size().value())?;
            with_outputs(belief, Outputs::independent(other)?)
        })
    }

    /// Replaces these components by the belief `other`, uncorrelated with the rest of the state.
    /// Components that were marked as angles stay marked.
    fn reset_states<Y: Space>(
        &mut self,
        components: impl Components,
        other: &Belief<T, Y, F>,
    ) -> Result<(), Error> {
        self.edit(|belief| {
            let places = listed::<_, Y::Dim>(components, belief.size())?;
            check::size("the list of components", other.size().value(), places.nrows())?;
            Edit::replacing(belief, places.as_slice(), Outputs::independent(other)?)
        })
    }
}

impl<T: Float, X: Space, F: Form, H: Editor<T, X, F>> Changeable<T, X, F> for H {}

impl<T: Float, X: Space, F: Form, P: DerefMut<Target: Editor<T, X, F>>> Editor<T, X, F> for P {
    fn edit<'a, K: Size, M: Size>(
        &mut self,
        plan: impl FnOnce(&Belief<T, X, F>) -> Result<Edit<'a, T, X, K, M>, Error>,
    ) -> Result<(), Error> {
        (**self).edit(plan)
    }
}

impl<T: Float, X: Space, F: Form> Editor<T, X, F> for Belief<T, X, F> {
    fn edit<'a, K: Size, M: Size>(
        &mut self,
        plan: impl FnOnce(&Self) -> Result<Edit<'a, T, X, K, M>, Error>,
    ) -> Result<(), Error> {
        let edit = plan(self)?;
        if !F::FACTORED && edit.overwrite(&mut self.uncertainty) {
            (self.mean, self.angles) = (edit.mean, edit.angles);
            return Ok(());
        }
        let mut old = core::mem::replace(self, edit.applied(self)?);
        if old.size() != self.size() {
            // Free the old matrix. Otherwise the pool would keep one of every size that a growing
            // state has had.
            let nothing = X::Dim::from_usize(X::Dim::FIXED.unwrap_or(0));
            old.uncertainty.0 = nothing.matrix(nothing, |_, _| T::zero());
        }
        Ok(())
    }
}

impl<T: Float, X: Space, F: Form> Belief<T, X, F> {
    /// The belief about these components alone, in this order, as a state in `Y`.
    ///
    /// ```
    /// use kalmanac_core::prelude::*;
    ///
    /// let doubt = Noise::from_std_devs([4.0, 5.0, 6.0])?;
    /// let belief = Gaussian::around(vector![1.0, 2.0, 3.0], &doubt)?;
    /// assert_eq!(format!("{:.0}", belief.marginal::<U2>([2, 0])?), "[3 ± 6, 1 ± 4]");
    /// # Ok::<(), Error>(())
    /// ```
    ///
    /// # Errors
    /// If an index is out of range or repeated, or the components do not make a point of `Y`.
    pub fn marginal<Y: Space>(
        &self,
        components: impl Components,
    ) -> Result<Belief<T, Y, F>, Error> {
        self.part(&listed::<_, Y::Dim>(components, self.size())?.0)
    }

    /// The marginal of a `list` of components that has been checked.
    pub(crate) fn part<Y: Space>(
        &self,
        list: &Vector<usize, Y::Dim>,
    ) -> Result<Belief<T, Y, F>, Error> {
        check::count("the number of components", list.nrows(), usize::MAX)?;
        Edit::picking(self, pool::copy(list))?.applied(self)
    }

    /// The joint belief about this state followed by that of `other`, as a state in `Z`. The two
    /// are taken to be independent.
    ///
    /// # Errors
    /// If they do not make a point of `Z`, or are more than [`MAX_STATES`](crate::MAX_STATES).
    pub fn joined<Z: Space>(
        &self,
        other: &Belief<T, impl Space, F>,
    ) -> Result<Belief<T, Z, F>, Error> {
        let sources = sources(self.size().value() + other.size().value(), |i| i)?;
        let layout = layout_of::<T, X, Z>(self.mean(), &sources)?;
        Edit::new(self, (sources, &layout), Outputs::independent(other)?)?.applied(self)
    }

    /// Replaces the mean, and keeps the covariance.
    ///
    /// # Errors
    /// If `mean` has the wrong size or is not finite. The belief is then unchanged.
    pub fn set_mean(&mut self, mean: impl Point<Scalar = T, Space = X>) -> Result<(), Error> {
        let mut mean = pool::Pooled(mean.into_space());
        check_layout::<T, X>("the mean", &self.mean, &mean)?;
        check_finite::<T, X>("the mean", &mean)?;
        self.angles.normalize::<T, X>(&mut mean.0);
        self.mean = mean;
        Ok(())
    }

    /// Replaces the covariance, and keeps the mean and the angles.
    ///
    /// # Errors
    /// As [`new`](Self::new). The belief is then unchanged.
    pub fn set_covariance(
        &mut self,
        covariance: impl Borrow<Matrix<T, DimOf<X>, DimOf<X>>>,
    ) -> Result<(), Error> {
        check::size("the covariance", self.size().value(), covariance.borrow().nrows())?;
        self.uncertainty = F::store_checked("the covariance", covariance.borrow())?;
        self.aside = Default::default();
        Ok(())
    }
}
