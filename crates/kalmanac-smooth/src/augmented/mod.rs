//! The augmented filter, for cases that a covariance cannot handle: singular predictions, and
//! states with no prior.
//!
//! The state is written as `x = m + a + L z + D δ`, where `z` is standard normal and `δ` are
//! unknown *coefficients* with a flat prior. `[z; δ]` are the state's *coordinates*. What the
//! readings say of `δ` is the *evidence*, a square-root [`InformationArray`]. A direction of `δ`
//! that it does not determine is *free*. This is de Jong's augmented filter (*The diffuse Kalman
//! filter*, 1991), in square-root form.
//!
//! To be smoothed, it carries the coordinates `[z; δ]` of the step before as further states. The
//! same rotations then keep them as a function of the present ones, and `backward.rs` only has to
//! substitute. Nothing divides by a predicted variance, so it does not matter which are zero.
//!
//! | File | Does |
//! | --- | --- |
//! | `predict.rs`, `update.rs` | the two recursions, as if `δ` were known |
//! | `constraint.rs` | an exact reading of `δ`, which removes one coefficient |
//! | `settle.rs` | makes `δ` part of `z`, once that loses nothing |
//! | `backward.rs` | the smoother |

mod backward;
mod constraint;
mod predict;
mod settle;
mod update;

use kalmanac_core::backend::{BeliefParts, Joint, check, unknown};
use kalmanac_core::nalgebra::{Dyn, U1};
use kalmanac_core::{Belief, Error, Form, Space};
use kalmanac_math::evidence::{InformationArray, PivotedQr};
use kalmanac_math::kernel::{self, Shared, plain};
use kalmanac_math::pool::{self, Scratch, corner, resized};
use kalmanac_math::tolerance::DIVISIBLE;
use kalmanac_math::{Float, Matrix, Size};

pub use backward::Hindsight;
use settle::Growth;

/// The state of the augmented filter, `offset + factor z + reach δ`. Its rows are the states,
/// followed by the coordinates of the step before if those are carried for smoothing.
#[derive(Clone, Debug, PartialEq)]
pub struct Augmented<T: Float> {
    states: usize,
    /// `a`, from the mean of the belief that goes with it.
    offset: Scratch<T, Dyn>,
    /// `L`, lower-triangular, so that the states have only its first columns.
    factor: Scratch<T, Dyn, Dyn>,
    /// `D`.
    reach: Scratch<T, Dyn, Dyn>,
    evidence: InformationArray<T, Dyn>,
    /// The Jacobian of the original coefficients with respect to the present ones, of which exact
    /// readings may have left fewer.
    origin: Scratch<T, Dyn, Dyn>,
    /// The log-likelihood, without the `√(2π)` of each reading or the part still in the evidence.
    log: T,
    growth: Growth,
    /// If the belief was predicted apart from these coordinates, the size of the terms that each of
    /// its variances was summed from. The two agree only to the rounding of those.
    pub(crate) belief_scales: Option<Scratch<T, Dyn>>,
}

/// The estimate of some linear functions of the states. Rows marked `is_free` mean nothing.
#[derive(Debug)]
pub struct Outputs<T: Float> {
    /// How far they are from their values at the mean.
    pub shift: Scratch<T, Dyn>,
    /// The triangular root of their covariance.
    pub root: Scratch<T, Dyn, Dyn>,
    /// Which are undetermined.
    pub is_free: Scratch<bool, Dyn>,
}

impl<T: Float> Augmented<T> {
    /// `L z + D δ`, with nothing known of `δ`.
    pub fn new(factor: Scratch<T, Dyn, Dyn>, reach: Scratch<T, Dyn, Dyn>) -> Self {
        let (n, d) = reach.shape_generic();
        Self {
            states: n.0,
            offset: pool::zeros(n, U1),
            factor,
            reach,
            evidence: InformationArray::none(d),
            origin: pool::diagonal(d, |_| T::one()),
            log: T::zero(),
            growth: Growth::default(),
            belief_scales: None,
        }
    }

    /// New coordinates for `belief`.
    pub fn of<X: Space, F: Form>(belief: &Belief<T, X, F>) -> Result<Self, Error> {
        let n = Dyn(belief.uncertainty().nrows());
        let Some(InformationArray { root, values }) = belief.unsettled_evidence() else {
            let factor = resized(&F::factor(Shared, belief.uncertainty())?.0);
            return Ok(Self::new(factor, pool::zeros(n, Dyn(0))));
        };
        Ok(Self {
            evidence: InformationArray { root: resized(&root), values: resized(&values) },
            ..Self::new(pool::zeros(n, n), pool::diagonal(n, |_| T::one()))
        })
    }

    /// The number of states.
    pub fn states(&self) -> usize {
        self.states
    }

    /// The number of coefficients that have not yet been merged into `z`.
    pub fn coefficients(&self) -> usize {
        self.reach.ncols()
    }

    /// Whether the evidence leaves some direction of the coefficients undetermined.
    pub fn has_free_direction(&self) -> bool {
        self.has_coefficients() && !self.evidence.split(DIVISIBLE.get()).is_full()
    }

    /// Whether some coefficients have not yet been merged into `z`.
    pub fn has_coefficients(&self) -> bool {
        self.reach.ncols() > 0
    }

    /// `L`, for the states.
    pub fn factor<N: Size>(&self) -> Scratch<T, N, N> {
        let n = N::from_usize(self.states);
        corner(&self.factor, n, n)
    }

    /// A filter with the same coefficients and evidence, but with this `a`, `L` and `D`.
    fn with_rows(
        &self,
        offset: Scratch<T, Dyn>,
        factor: Scratch<T, Dyn, Dyn>,
        reach: Scratch<T, Dyn, Dyn>,
    ) -> Self {
        let (evidence, origin) = (self.evidence.clone(), self.origin.clone());
        Self { offset, factor, reach, evidence, origin, belief_scales: None, ..*self }
    }

    /// The Jacobian of `joint`. Its slope must be with respect to the state, since it multiplies
    /// `a` and `D` too.
    fn jacobian(joint: Joint<'_, T, Dyn, Dyn>) -> Result<Scratch<T, Dyn, Dyn>, Error> {
        check::finite_matrix("the model's Jacobian", joint.slope.coefficients())?;
        Ok(joint.jacobian())
    }

    fn checked(self) -> Result<Self, Error> {
        let variances = kernel::row_squares(&self.factor);
        check::finite("the new covariance", variances.as_slice())?;
        check::finite_matrix("a direction that is still unknown", &self.reach)?;
        check::finite_matrix("the new information", &self.evidence.root)?;
        check::finite("the corrected mean", self.offset.as_slice())?;
        check::finite("the corrected mean", self.evidence.values.as_slice())?;
        Ok(self)
    }

    /// Adjusts `a` for a move of the belief's mean by `shift`, so that `m + a` stays the same.
    pub fn follow(&mut self, shift: &[T]) {
        self.offset.iter_mut().zip(shift).for_each(|(offset, shift)| *offset -= *shift);
    }

    /// `a`, for the states.
    pub fn offset<N: Size>(&self) -> Scratch<T, N> {
        corner(&self.offset, N::from_usize(self.states), U1)
    }

    /// Returns the states' offset `a` and sets it to zero. The caller must add it to the mean.
    pub fn take_offset<N: Size>(&mut self) -> Scratch<T, N> {
        let offset = self.offset::<N>();
        self.follow(offset.as_slice());
        offset
    }

    /// Carries the states to the tangent space at a new mean.
    pub fn transport<N: Size>(&mut self, transport: &Matrix<T, N, N>) {
        let mut whole = pool::diagonal(Dyn(self.offset.nrows()), |_| T::one());
        whole
            .view_mut((0, 0), transport.shape())
            .copy_from(&resized::<T, N, N, Dyn, Dyn>(transport).0);
        self.factor = kernel::triangular(kernel::product(Shared, &whole, plain(&self.factor)));
        self.reach = kernel::product(Shared, &whole, plain(&self.reach));
        self.offset = kernel::product(Shared, &whole, plain(&self.offset));
    }

    /// Whether it carries the coordinates of the step before.
    pub fn is_linked(&self) -> bool {
        self.offset.nrows() > self.states
    }

    /// An offset of the states from the mean that fits the evidence, determined or not.
    pub fn guess<N: Size>(&self) -> Scratch<T, N> {
        let solution = self.evidence.split(DIVISIBLE.get()).solution();
        let rows = kernel::add_product(Shared, &self.offset, &self.reach, plain(&solution));
        corner(&rows, N::from_usize(self.states), U1)
    }

    /// The offset of the states from the mean, and the root of their covariance.
    ///
    /// # Errors
    /// [`Error::NoInformation`] if the evidence does not determine them.
    pub fn estimate<N: Size>(&self) -> Result<(Scratch<T, N>, Scratch<T, N, N>), Error> {
        let reach = corner(&self.reach, N::from_usize(self.states), self.evidence.size());
        let (mut shift, factor) =
            self.evidence.split(DIVISIBLE.get()).image(&reach, self.factor()).map_err(unknown)?;
        shift.iter_mut().zip(self.offset.iter()).for_each(|(shift, offset)| *shift += *offset);
        Ok((shift, factor))
    }

    /// What the evidence says of `H` times the states, whether or not it determines them.
    pub fn outputs(&self, observation: &Matrix<T, Dyn, Dyn>) -> Outputs<T> {
        let split = self.evidence.split(DIVISIBLE.get());
        let reach = corner(&self.reach, Dyn(self.states), self.evidence.size());
        let slope = kernel::product(Shared, observation, plain(&reach));
        let sizes = kernel::magnitudes(&reach);
        let scales = kernel::product(Shared, &kernel::magnitudes(observation), plain(&sizes));
        let mut root =
            kernel::triangular(kernel::product(Shared, observation, plain(&self.factor::<Dyn>())));
        kernel::qr_update(Shared, &mut root, kernel::product(Shared, &slope, plain(&split.root())));
        let shift = kernel::product(Shared, observation, plain(&self.guess::<Dyn>()));
        Outputs { shift, is_free: split.free_rows((&slope, &scales), &root), root }
    }

    /// Makes the coefficients part of `z`.
    ///
    /// # Errors
    /// [`Error::NoInformation`] if a free direction moves anything. Nothing has then changed.
    fn absorb(&mut self, split: &PivotedQr<T, Dyn>) -> Result<(), Error> {
        let (shift, factor) = split.image(&self.reach, self.factor.clone()).map_err(unknown)?;
        self.log = self.log_given(split);
        self.offset.0 += &shift.0;
        self.factor = factor;
        self.reach = pool::zeros(self.offset.shape_generic().0, Dyn(0));
        (self.evidence, self.origin) =
            (InformationArray::none(Dyn(0)), pool::zeros(Dyn(0), Dyn(0)));
        Ok(())
    }

    /// The diffuse log-likelihood, without the `√(2π)` of each reading. It is the limit of
    /// `ln p(y) + (r / 2) ln κ`, where the original coefficients have variance `κ` and the readings
    /// so far determine `r` directions of them.
    pub fn log_likelihood(&self) -> T {
        match self.has_coefficients() {
            true => self.log_given(&self.evidence.split(DIVISIBLE.get())),
            false => self.log,
        }
    }

    fn log_given(&self, split: &PivotedQr<T, Dyn>) -> T {
        let known = self.log + split.log_integral();
        if split.is_full() {
            return known;
        }
        // The prior's volume along the free directions `U` is `√det(Uᵀ U)`.
        let free = kernel::product(Shared, &self.origin, plain(&split.free_directions()));
        let volume = kernel::triangular(kernel::transpose(&free));
        (split.rank..volume.nrows()).fold(known, |log, j| log - volume[(j, j)].ln())
    }
}

/// Has this crate compile the two recursions, which all sizes share, so that no user's crate has
/// to.
#[cfg(feature = "std")]
#[expect(dead_code, reason = "it is only compiled")]
static COMPILED: fn() -> [*const (); 4] = || {
    let (double, single) = (Augmented::<f64>::moved as _, Augmented::<f32>::moved as _);
    [double, single, Augmented::<f64>::updated as _, Augmented::<f32>::updated as _]
};
