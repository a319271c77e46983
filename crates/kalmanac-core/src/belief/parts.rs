//! What the library needs of a belief, beyond what users do.

use kalmanac_math::evidence::InformationArray;
use kalmanac_math::kernel::{self, Isa, Ldl, Mask, Shared};
use kalmanac_math::pool::{self, Pooled, Scratch};
use kalmanac_math::tolerance::{ACCUMULATED_ROUNDING, DIVISIBLE};
use kalmanac_math::{Float, Matrix, Size, Vector};
use nalgebra::Dim;

use crate::belief::{Belief, Form, root};
use crate::check;
use crate::error::Error;
use crate::integral::Joint;
use crate::model::Remainder;
use crate::space::{Angles, Space, check_finite};
use crate::tolerance::DEVIATIONS_IN_HALF_A_TURN;

/// Building a [`Belief`] from what it stores, and reading that.
pub trait BeliefParts<T: Float, X: Space, F: Form>: Sized {
    /// A belief of a trusted stored matrix, whose mean and sizes are checked.
    fn checked(mean: X::Point<T>, uncertainty: Scratch<T, X::Dim, X::Dim>) -> Result<Self, Error>;

    /// A belief of trusted parts.
    fn from_parts(
        mean: Pooled<X::Point<T>>,
        uncertainty: Scratch<T, X::Dim, X::Dim>,
        angles: Angles<X::Dim>,
    ) -> Self;

    /// A belief of trusted parts, with the same angles as this one.
    fn like<G: Form>(
        &self,
        mean: Pooled<X::Point<T>>,
        uncertainty: Scratch<T, X::Dim, X::Dim>,
    ) -> Belief<T, X, G>;

    /// The stored matrix, whose meaning depends on the form.
    fn uncertainty(&self) -> &Matrix<T, X::Dim, X::Dim>;

    /// The states that are angles.
    fn angles(&self) -> &Angles<X::Dim>;

    /// All that an information form knows.
    fn evidence(&self) -> Option<InformationArray<T, X::Dim>>;

    /// The [`evidence`](Self::evidence) of an information form, if a covariance could not represent
    /// it because some direction is unknown, or known only faintly.
    fn unsettled_evidence(&self) -> Option<InformationArray<T, X::Dim>>;

    /// Whether an angle would be so uncertain, with this `mean` and this stored matrix, that later
    /// readings could move it by half a turn. The difference of two means then does not say how far
    /// it went, so a smoother must carry coordinates.
    fn may_slip_a_turn(&self, mean: &X::Point<T>, uncertainty: &Matrix<T, X::Dim, X::Dim>) -> bool;
}

impl<T: Float, X: Space, F: Form> BeliefParts<T, X, F> for Belief<T, X, F> {
    fn checked(mean: X::Point<T>, uncertainty: Scratch<T, X::Dim, X::Dim>) -> Result<Self, Error> {
        let size = X::dim(&mean).value();
        check::range("the number of states", 0.0, size > 0, "at least 1")?;
        check::size("the covariance", size, uncertainty.nrows())?;
        check_finite::<T, X>("the mean", &mean)?;
        Ok(Self::from_parts(Pooled(mean), uncertainty, Angles::NONE))
    }

    #[inline(always)]
    fn from_parts(
        mean: Pooled<X::Point<T>>,
        uncertainty: Scratch<T, X::Dim, X::Dim>,
        angles: Angles<X::Dim>,
    ) -> Self {
        Self { mean, uncertainty, angles, aside: Default::default() }
    }

    #[inline(always)]
    fn like<G: Form>(
        &self,
        mean: Pooled<X::Point<T>>,
        uncertainty: Scratch<T, X::Dim, X::Dim>,
    ) -> Belief<T, X, G> {
        Belief::from_parts(mean, uncertainty, self.angles.clone())
    }

    #[inline(always)]
    fn uncertainty(&self) -> &Matrix<T, X::Dim, X::Dim> {
        &self.uncertainty
    }

    #[inline(always)]
    fn angles(&self) -> &Angles<X::Dim> {
        &self.angles
    }

    fn evidence(&self) -> Option<InformationArray<T, X::Dim>> {
        F::evidence(&self.uncertainty, &self.aside)
    }

    fn unsettled_evidence(&self) -> Option<InformationArray<T, X::Dim>> {
        let is_settled = || self.aside == Default::default() && self.basis(Shared).is_ok();
        self.evidence().filter(|_| !is_settled())
    }

    #[inline(always)]
    fn may_slip_a_turn(&self, mean: &X::Point<T>, uncertainty: &Matrix<T, X::Dim, X::Dim>) -> bool {
        let is_wide = |i: usize| is_wide(F::variance(uncertainty, i));
        let marked = self.angles.flags().is_some() && self.angles.components().any(is_wide);
        marked || (0..uncertainty.nrows()).any(|i| X::is_rotation(mean, i) && is_wide(i))
    }
}

/// The offset of `point` from a `mean` whose covariance has this lower-triangular `factor`. A wide
/// angle in it takes as many whole turns as the offsets of the other components suggest, as a
/// heading does after a correction of its rate.
pub fn likeliest_offset<T: Float, X: Space>(
    (mean, factor): (&X::Point<T>, &Matrix<T, X::Dim, X::Dim>),
    angles: &Angles<X::Dim>,
    point: &X::Point<T>,
) -> Scratch<T, X::Dim> {
    let (short, variances) = (angles.minus::<T, X>(point, mean), kernel::row_squares(factor));
    let may_slip =
        |i: usize| (angles.is_marked(i) || X::is_rotation(mean, i)) && is_wide(variances[i]);
    if !(0..short.nrows()).any(may_slip) {
        return short;
    }
    let others = pool::diagonal(X::dim(mean), |i| T::of(f64::from(!may_slip(i))));
    let Ok(given) = root::condition(Shared, factor, Joint::linear(&others), Mask::Optional) else {
        return short;
    };
    let guess = given.correction(Shared, &kernel::product(Shared, &others, kernel::plain(&short)));
    angles.minus_near::<T, X>((point, mean), &guess)
}

/// Whether an angle of this variance might be corrected by half a turn.
#[inline(always)]
fn is_wide<T: Float>(variance: T) -> bool {
    variance > (T::pi() / T::of(DEVIATIONS_IN_HALF_A_TURN)).powi(2)
}

impl<T: Float, X: Space, F: Form> Belief<T, X, F> {
    /// The lower-triangular root that sigma points are drawn from.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn basis<K: Isa>(&self, isa: K) -> Result<Scratch<T, X::Dim, X::Dim>, Error> {
        F::factor(isa, &self.uncertainty)
    }

    /// The covariance, in the shape that the form prefers.
    pub(crate) fn as_remainder(&self) -> Result<Remainder<T, X::Dim>, Error> {
        let matrix = match F::FACTORED {
            true => F::factor(Shared, &self.uncertainty)?,
            false => F::covariance(&self.uncertainty),
        };
        Ok(Remainder { matrix, factored: F::FACTORED })
    }

    /// The diagonal of the covariance.
    pub(crate) fn variances(&self) -> Scratch<T, X::Dim> {
        F::variances(&self.uncertainty)
    }

    /// The covariance, factored to measure distances.
    pub(crate) fn metric(&self) -> Result<Ldl<T, X::Dim>, Error> {
        let mut factor = F::factor(Shared, &self.uncertainty)?;
        kernel::tidy(&mut factor);
        Ok(kernel::as_ldl(Shared, &factor))
    }

    /// `dᵀ P⁻¹ d` for any `d`, leaving out directions with no variance or no information.
    pub(crate) fn ruler(&self) -> impl Fn(&Vector<T, X::Dim>) -> T + use<T, X, F> {
        let share =
            if F::FACTORED { DIVISIBLE.get() } else { ACCUMULATED_ROUNDING.get::<T>().sqrt() };
        let root = F::HAS_COVARIANCE.then(|| self.basis(Shared).ok()).flatten();
        let metric = root.map(|root| InformationArray::centred(root).split(share));
        let equations = kernel::transpose(&self.uncertainty);
        move |step| match &metric {
            Some(metric) => metric.distance_squared(step),
            None => {
                let whitened = kernel::product(Shared, &equations, kernel::plain(step));
                whitened.iter().fold(T::zero(), |sum, &entry| sum + entry * entry)
            }
        }
    }

    /// A root, not always triangular, of the covariance in the directions that are determined.
    pub(crate) fn finite_root(&self) -> Scratch<T, X::Dim, X::Dim> {
        F::factor(Shared, &self.uncertainty).unwrap_or_else(|_| {
            InformationArray::centred(self.uncertainty.clone())
                .split(ACCUMULATED_ROUNDING.get())
                .root()
        })
    }
}

impl<T: Float, X: Space, F: Form> crate::integral::Prior<T, X> for Belief<T, X, F> {
    #[inline(always)]
    fn mean(&self) -> &X::Point<T> {
        &self.mean
    }

    #[inline(always)]
    fn size(&self) -> X::Dim {
        Belief::size(self)
    }

    #[inline(always)]
    fn angles(&self) -> &Angles<X::Dim> {
        &self.angles
    }

    #[inline(always)]
    fn basis<K: Isa>(&self, isa: K) -> Result<Scratch<T, X::Dim, X::Dim>, Error> {
        Belief::basis(self, isa)
    }

    #[inline(always)]
    fn unfactored(&self) -> Option<&Matrix<T, X::Dim, X::Dim>> {
        if F::FACTORED { None } else { Some(&self.uncertainty) }
    }

    #[inline(always)]
    fn no_remainder<M: Size>(size: M) -> Remainder<T, M> {
        Remainder::zero::<F>(size)
    }

    #[inline(always)]
    fn widen<K: Isa, M: Size, B: Size>(
        isa: K,
        remainder: &mut Remainder<T, M>,
        block: Scratch<T, M, B>,
    ) {
        remainder.add::<K, F, B>(isa, block);
    }
}
