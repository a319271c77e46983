//! What a smoother keeps of each prediction. A *link* gives `x_k` in terms of `x_{k+1}`, by the
//! smoother gain or, where that is ill-conditioned, by the augmented filter's coordinates.

use alloc::boxed::Box;

use kalmanac_core::backend::{
    BeliefParts, Dispatch, Edit, Failure, IntegrandParts, Joint, Linearization, Remainder, Steps,
    coordinates, motion_integrand,
};
use kalmanac_core::{
    Belief, Error, Float, Form, Function, GaussianFilter, Moments, Motion, Size, Space,
};
use kalmanac_math::kernel::{self, Isa, Mask, Shared};
use kalmanac_math::pool::{self, Pooled, Scratch};
use kalmanac_math::{dispatch, rarely};

use crate::augmented::Augmented;
use crate::coordinates::{Coordinates, Predicted, predict};

/// What a filter predicts.
pub struct Prediction<'a, T: Float, X: Space> {
    pub mean: &'a X::Point<T>,
    pub joint: Joint<'a, T, X::Dim, X::Dim>,
    /// Gives the prediction as a Jacobian and noise, if `joint` may come from sample points.
    pub line: Option<&'a dyn Fn() -> Result<Linearization<T, X, X>, Error>>,
}

impl<T: Float, X: Space> Prediction<'_, T, X> {
    /// Whether sigma points with a negative weight have made the two states no joint Gaussian.
    #[inline(always)]
    pub fn is_improper(&self) -> bool {
        let joint = self.joint;
        joint.may_be_improper() && joint.slope.basis().is_some_and(|basis| joint.is_improper(basis))
    }

    /// The prediction as a Jacobian and noise, or `None` if it did not come from sample points.
    pub fn sampled(&self) -> Result<Option<Linearization<T, X, X>>, Error> {
        self.line.filter(|_| self.joint.slope.basis().is_some()).map(|line| line()).transpose()
    }
}

/// How `x_k` depends on `x_{k+1}`, given the readings up to `k`.
#[derive(Clone, Debug)]
pub struct Link<T: Float, X: Space> {
    /// `m⁻`.
    pub predicted: Pooled<X::Point<T>>,
    /// How `x_k` is recovered from `x_{k+1}`.
    pub way: Way<T, X>,
}

/// The two forms that a backward step of the smoother can take.
#[derive(Clone, Debug)]
pub enum Way<T: Float, X: Space> {
    /// `x_k = m + G (x_{k+1} - m⁻) + e`, the smoother of Rauch, Tung and Striebel.
    ///
    /// `G` is the gain of an update that has the next state for its reading. Smoothing is then a
    /// prediction through this equation, so both halves use the form's own recursions.
    Line {
        /// `G`.
        gain: Scratch<T, X::Dim, X::Dim>,
        /// `e`.
        remainder: Remainder<T, X::Dim>,
    },
    /// In the augmented filter's coordinates, for where `G` would divide by too small a variance,
    /// or an angle may be corrected by half a turn.
    Coordinates {
        /// The coordinates of `x_k`, with those of `x_{k-1}` if they were followed.
        filtered: Box<Augmented<T>>,
        /// The coordinates of `x_{k+1}`, with those of `x_k`.
        predicted: Box<Augmented<T>>,
    },
}

impl<T: Float, X: Space> Link<T, X> {
    /// The prediction from `belief`, and the link back to it. `followed` are its coordinates, and
    /// become those of the prediction.
    #[inline]
    pub fn predict<G: Function<T, Input = X, Output = X>, F: Form>(
        filter: &impl GaussianFilter<T, G>,
        (belief, followed): (&Belief<T, X, F>, &mut Coordinates<T>),
        motion: &Motion<T, G>,
    ) -> Result<(Belief<T, X, F>, Self), Error> {
        dispatch!(T, X::Dim, X::Dim, |isa| Self::integrate(isa, filter, (belief, followed), motion))
    }

    #[inline(always)]
    fn integrate<K: Isa, G: Function<T, Input = X, Output = X>, F: Form>(
        isa: K,
        filter: &impl GaussianFilter<T, G>,
        (belief, followed): (&Belief<T, X, F>, &mut Coordinates<T>),
        motion: &Motion<T, G>,
    ) -> Result<(Belief<T, X, F>, Self), Failure<K>> {
        let mut room = None;
        let integrand = motion_integrand(isa, filter, belief, motion, &mut room)?;
        let moments = filter.moments(&integrand)?;
        let (mean, joint) = (moments.mean(), moments.joint(Some(integrand.noise())));
        let line = &|| Linearization::of(&moments, &integrand);
        Self::of_prediction(isa, (belief, followed), Prediction { mean, joint, line: Some(line) })
    }

    /// The predicted belief and the link back from it, given what the filter found.
    #[inline(always)]
    pub(crate) fn of_prediction<K: Isa, F: Form>(
        isa: K,
        current: (&Belief<T, X, F>, &mut Coordinates<T>),
        prediction: Prediction<'_, T, X>,
    ) -> Result<(Belief<T, X, F>, Self), Failure<K>> {
        if const { K::INLINE } {
            Self::across(isa, current, prediction)
        } else {
            Ok(Self::across_shared(current, prediction)?)
        }
    }

    /// The belief after an `edit`, and the link back to `belief`.
    pub(crate) fn of_edit<F: Form, K: Size, M: Size>(
        (belief, followed): (&Belief<T, X, F>, &mut Coordinates<T>),
        edit: &Edit<'_, T, X, K, M>,
    ) -> Result<(Belief<T, X, F>, Self), Error> {
        let (whole, marked) = (edit.whole(belief.size())?, edit.marking(belief));
        let prediction = Prediction { mean: edit.mean(), joint: whole.joint(), line: None };
        match edit.is_improper(belief) {
            true => Self::across_improper((&marked, followed), prediction),
            false => Self::across_shared((&marked, followed), prediction),
        }
    }

    #[inline(never)]
    fn across_shared<F: Form>(
        current: (&Belief<T, X, F>, &mut Coordinates<T>),
        prediction: Prediction<'_, T, X>,
    ) -> Result<(Belief<T, X, F>, Self), Error> {
        Self::across(Shared, current, prediction)
    }

    #[inline(always)]
    fn across<K: Isa, F: Form>(
        isa: K,
        (belief, followed): (&Belief<T, X, F>, &mut Coordinates<T>),
        prediction @ Prediction { mean, joint, .. }: Prediction<'_, T, X>,
    ) -> Result<(Belief<T, X, F>, Self), Failure<K>> {
        if prediction.is_improper() {
            rarely!(K);
            return Ok(Self::across_improper((belief, followed), prediction)?);
        }
        if followed.0.is_none()
            && let Some(way) = Self::line(isa, belief, mean, joint)?
        {
            let next = belief.time_updated(isa, mean, joint)?;
            if !belief.may_slip_a_turn(&next.mean, &next.uncertainty) {
                let link = Self { predicted: next.mean.clone(), way };
                return Ok((belief.adopt(next), link));
            }
        }
        rarely!(K);
        let sampled = prediction.sampled()?;
        let line = sampled.as_ref().map_or(joint, |line| joint.along(&line.jacobian));
        let filtered = match &followed.0 {
            Some(filtered) => filtered.clone(),
            None => Box::new(Augmented::of(belief)?),
        };
        let Predicted { belief, predicted, onward } =
            predict(belief, &filtered, mean, [joint, line])?;
        *followed = onward;
        let way = Way::Coordinates { filtered, predicted: Box::new(predicted) };
        Ok((belief, Self { predicted: pool::copy(mean), way }))
    }

    /// The Rauch-Tung-Striebel step back to `belief`, unless its gain would lose too many digits.
    #[inline(always)]
    fn line<K: Isa, F: Form>(
        isa: K,
        belief: &Belief<T, X, F>,
        mean: &X::Point<T>,
        joint: Joint<'_, T, X::Dim, X::Dim>,
    ) -> Result<Option<Way<T, X>>, Failure<K>> {
        let Some(back) = F::dispatch_smoother_gain(
            isa,
            belief.uncertainty(),
            joint,
            &coordinates::<T, X>(mean),
        )?
        else {
            return Ok(None);
        };
        let gain = back.gain(isa);
        let remainder = Remainder { matrix: back.uncertainty, factored: F::FACTORED };
        Ok(Some(Way::Line { gain, remainder }))
    }

    /// Rebuilds the link of an earlier prediction, whose covariance was found safe to divide by.
    #[inline]
    pub(crate) fn again<F: Form>(
        belief: &Belief<T, X, F>,
        predicted: &X::Point<T>,
        joint: Joint<'_, T, X::Dim, X::Dim>,
    ) -> Result<Self, Error> {
        dispatch!(T, X::Dim, X::Dim, |isa| Self::again_by(isa, belief, predicted, joint))
    }

    #[inline(always)]
    fn again_by<K: Isa, F: Form>(
        isa: K,
        belief: &Belief<T, X, F>,
        predicted: &X::Point<T>,
        joint: Joint<'_, T, X::Dim, X::Dim>,
    ) -> Result<Self, Failure<K>> {
        if let Some(way) = Self::line(isa, belief, predicted, joint)? {
            return Ok(Self { predicted: pool::copy(predicted), way });
        }
        // The forward pass judged the division safe, but rounding has put it just past the limit.
        rarely!(K);
        let prediction = Prediction { mean: predicted, joint, line: None };
        Ok(Self::across_shared((belief, &mut Coordinates(None)), prediction)?.1)
    }

    /// A prediction that [is improper](Prediction::is_improper) leaves the two states no
    /// coordinates. The textbook's `P - G Uᵀ` then stands, though it is not semidefinite.
    #[cold]
    pub(crate) fn across_improper<F: Form>(
        (belief, followed): (&Belief<T, X, F>, &mut Coordinates<T>),
        Prediction { mean, joint, .. }: Prediction<'_, T, X>,
    ) -> Result<(Belief<T, X, F>, Self), Error> {
        let (next, covariance) =
            (belief.time_updated(Shared, mean, joint)?, F::covariance(belief.uncertainty()));
        let (cross, outcome) = joint.covariances(Shared, &covariance);
        let gain = kernel::Ldl::new(Shared, outcome, Mask::Optional)
            .map_err(|component| Error::Singular {
                quantity: "the predicted covariance",
                component,
            })?
            .solve_right(Shared, &cross);
        let matrix =
            kernel::subtract_symmetric(Shared, &covariance, &gain, kernel::transposed(&cross));
        let way = Way::Line { gain, remainder: Remainder { matrix, factored: false } };
        let link = Self { predicted: next.mean.clone(), way };
        followed.0 = None;
        Ok((belief.adopt(next), link))
    }
}
