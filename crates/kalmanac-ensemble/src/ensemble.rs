//! The members, and their prediction.

use kalmanac_core::backend::{
    Angles, BeliefParts, NoiseParts, Remainder, check, check_finite, check_sizes, draw_output,
};
use kalmanac_core::nalgebra::{Dim, Dyn, U1};
use kalmanac_core::{
    Belief, DimOf, Error, Float, Form, Function, Motion, Noise, Point, PointOf, Space, Vector,
};
use kalmanac_math::kernel::{self, Shared};
use kalmanac_math::pool;
use kalmanac_math::random::stream;
use rand::RngExt;
use rand_distr::StandardNormal;

use crate::spread::{Spread, each};

/// An ensemble Kalman filter: equally likely states in `X`, called members, whose sample mean and
/// covariance stand for a Gaussian belief.
///
/// A step that fails changes nothing, not even the random stream.
#[derive(Clone, Debug)]
pub struct Ensemble<T: Float, X: Space> {
    pub(crate) members: Vec<X::Point<T>>,
    pub(crate) angles: Angles<X::Dim>,
    pub(crate) seed: u64,
    /// How many rounds of random numbers have been used.
    pub(crate) round: u64,
    /// Where a step writes until it has succeeded.
    pub(crate) spare: Vec<X::Point<T>>,
}

/// The standard normal numbers of one member, or one block of readings, in one round.
pub fn normals((seed, round): (u64, u64), index: usize) -> impl FnMut() -> f64 {
    let mut random = stream(seed, round, index as u64);
    move || random.sample(StandardNormal)
}

impl<T: Float, X: Space> Ensemble<T, X> {
    /// The largest number of members allowed. An update's time grows as the cube of their number.
    pub const MAX_MEMBERS: usize = 10_000;

    /// An ensemble of the given `members`. The `seed` determines the noise that later steps draw.
    ///
    /// # Errors
    /// If there are fewer than two or more than [`MAX_MEMBERS`](Self::MAX_MEMBERS), they differ in
    /// size, one is not finite, or their scalar is a dual number.
    pub fn new(
        members: impl IntoIterator<Item = impl Point<Scalar = T, Space = X>>,
        seed: u64,
    ) -> Result<Self, Error> {
        let members = members.into_iter().take(Self::MAX_MEMBERS + 1);
        let members = Vec::from_iter(members.map(Point::into_space));
        let size = members.first().map_or(0, |member| X::dim(member).value());
        Self::check_shape(members.len(), size)?;
        for member in &members {
            check::size("a member", size, X::dim(member).value())?;
            check_finite::<T, X>("a member", member)?;
        }
        Ok(Self { spare: members.clone(), members, angles: Angles::NONE, seed, round: 1 })
    }

    /// An ensemble of `count` members, each of which is `mean` plus a draw of `noise`. Diagonal
    /// noise needs no covariance matrix, so the state can be very large.
    ///
    /// # Errors
    /// As [`new`](Self::new), or if the sizes disagree or the members would have more than
    /// 2.5 × 10⁹ numbers in all.
    pub fn around(
        mean: impl Point<Scalar = T, Space = X>,
        noise: &Noise<T, DimOf<X>>,
        count: usize,
        seed: u64,
    ) -> Result<Self, Error> {
        let (mean, size) = (mean.into_space(), noise.size());
        check::size("the noise", X::dim(&mean).value(), size.value())?;
        Self::check_shape(count, size.value())?;
        let member = |index| {
            let (mut normal, mut member) = (normals((seed, 0), index), mean.clone());
            let standard = pool::tabulate(size, U1, |_, _| T::of(normal()));
            X::plus(&mut member, noise.color(Shared, &standard).as_slice());
            member
        };
        Self::new((0..count).map(member), seed)
    }

    /// An ensemble of `count` draws from `belief`. Components that are angles in the belief are
    /// angles in the ensemble too.
    ///
    /// # Errors
    /// As [`around`](Self::around), or if the belief has no finite covariance.
    pub fn from_belief(
        belief: &Belief<T, X, impl Form>,
        count: usize,
        seed: u64,
    ) -> Result<Self, Error> {
        let noise = Noise::from_factor(belief.factor()?)?;
        let ensemble = Self::around(belief.mean().clone(), &noise, count, seed)?;
        belief.angles().components().try_fold(ensemble, Self::with_angle)
    }

    fn check_shape(count: usize, size: usize) -> Result<(), Error> {
        check::supported(
            T::NATIVE,
            "an ensemble computes in `f32` or `f64`, and not in a fit; fit with a Gaussian filter",
        )?;
        check::range("the number of members", count as f64, count >= 2, "at least 2")?;
        check::at_most("the number of members", count, Self::MAX_MEMBERS)?;
        check::count("the number of states", size, usize::MAX)?;
        check::table("the number of states times members", size, count)
    }

    /// Declares a component of the state to be an angle in radians, as [`Belief::with_angle`] does.
    ///
    /// # Errors
    /// If there is no such component.
    pub fn with_angle(mut self, component: usize) -> Result<Self, Error> {
        self.angles.insert(self.size(), component)?;
        self.members.iter_mut().for_each(|member| self.angles.normalize::<T, X>(member));
        Ok(self)
    }

    /// The members.
    pub fn members(&self) -> &[PointOf<T, X>] {
        &self.members
    }

    /// The number of degrees of freedom of the state.
    pub fn size(&self) -> DimOf<X> {
        X::dim(&self.members[0])
    }

    /// The mean of the members, taken the short way round on angles and manifolds.
    pub fn mean(&self) -> PointOf<T, X> {
        Spread::<T, X>::mean(&self.members, &self.angles)
    }

    /// The sample standard deviation of each component. For `N` members, the variance has the
    /// divisor `N - 1`.
    pub fn std_devs(&self) -> Vector<T, DimOf<X>> {
        let spread = self.spread();
        pool::tabulate(self.size(), U1, |i, _| T::of(spread.std_dev(i))).0.clone()
    }

    /// The sample mean and covariance of the members, as a Gaussian belief. This forms the full
    /// state covariance, which no step of the ensemble does.
    ///
    /// # Errors
    /// If there are more than 50,000 states, or the covariance overflows, or the form cannot hold
    /// it.
    pub fn belief<F: Form>(&self) -> Result<Belief<T, X, F>, Error> {
        check::side("the number of states", self.size())?;
        let (spread, count) = (self.spread(), self.members.len());
        let share = T::of((count - 1) as f64).sqrt().recip();
        let mut sum = Remainder::zero::<F>(self.size());
        let block = pool::tabulate(self.size(), Dyn(count), |i, j| spread.offset(i, j) * share);
        let variances = kernel::row_squares(&block);
        check::finite("the variance of the members", variances.as_slice())?;
        sum.add::<_, F, _>(Shared, block);
        Ok(Belief::from_parts(pool::copy(&spread.mean), F::store(sum)?, self.angles.clone()))
    }

    /// Moves each member through `motion`, with an independent draw of the process noise.
    ///
    /// # Errors
    /// If sizes disagree, or the model is not finite at some member.
    pub fn predict<G: Function<T, Input = X, Output = X> + Sync>(
        &mut self,
        motion: &Motion<T, G>,
    ) -> Result<(), Error> {
        let (size, round) = (self.size().value(), (self.seed, self.round));
        check_sizes(motion.function(), size, motion.noise().size().value())?;
        check::size("the process noise", size, motion.noise().size().value())?;
        let (model, members) = ((motion.function(), motion.noise(), &self.angles), &self.members);
        let is_noisy = motion.noise().variances().iter().any(|variance| !variance.is_zero());
        let is_noisy = is_noisy || motion.function().noise_size() > 0;
        let moved = each(&mut self.spare, true, |index, next| {
            let mut normal = normals(round, index);
            let draw = || if is_noisy { T::of(normal()) } else { T::zero() };
            draw_output(Shared, model, &members[index], next, draw)
        });
        // A model that failed may have left the spare members with the wrong size.
        moved.inspect_err(|_| self.spare.clone_from(&self.members))?;
        self.commit(1);
        Ok(())
    }

    /// Multiplies each member's offset from the mean by `factor`, and so the covariance by its
    /// square. A few percent at each step makes up for the spread that a small ensemble misses.
    ///
    /// # Errors
    /// If `factor` is not finite and positive, or a member overflows.
    pub fn inflate(&mut self, factor: T) -> Result<(), Error> {
        check::positive("the inflation factor", factor)?;
        let mut spread = self.spread();
        spread.scale(factor);
        self.move_to(&spread, 0)
    }

    /// Calls `edit` on each member in turn, for example to clamp it to its bounds. Angles are then
    /// wrapped. Later steps draw the noise that they would have drawn anyway.
    ///
    /// ```
    /// # use kalmanac_core::prelude::*;
    /// # use kalmanac_ensemble::Ensemble;
    /// let mut rain = Ensemble::new([vector![-1.0_f64], vector![1.0], vector![5.0]], 1)?;
    /// rain.edit_members(|member| member[0] = member[0].max(0.0))?;
    /// assert_eq!(rain.members(), [vector![0.0], vector![1.0], vector![5.0]]);
    /// # Ok::<(), Error>(())
    /// ```
    ///
    /// # Errors
    /// If it changes the size of a member, or leaves one not finite. No member has then changed.
    pub fn edit_members(&mut self, mut edit: impl FnMut(&mut PointOf<T, X>)) -> Result<(), Error> {
        let mut edited = self.members.clone();
        for member in &mut edited {
            edit(member);
            check::size("an edited member", self.size().value(), X::dim(member).value())?;
            check_finite::<T, X>("an edited member", member)?;
            self.angles.normalize::<T, X>(member);
        }
        self.members = edited;
        Ok(())
    }

    pub(crate) fn spread(&self) -> Spread<T, X> {
        Spread::of(&self.members, &self.angles)
    }

    /// Replaces the members by the points of `spread`, and advances the random stream by `rounds`.
    pub(crate) fn move_to(&mut self, spread: &Spread<T, X>, rounds: u64) -> Result<(), Error> {
        spread.write(&mut self.spare, &self.angles)?;
        self.commit(rounds);
        Ok(())
    }

    fn commit(&mut self, rounds: u64) {
        std::mem::swap(&mut self.members, &mut self.spare);
        self.round += rounds;
    }
}
