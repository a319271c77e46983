//! Process noise that is correlated with the sensor's.
//!
//! Let `S` be the covariance of the process noise with the sensor's noise `w`. Given `w`, the
//! process noise is `J w` plus a part that is independent of it. A reading gives `w = y - H x - c`,
//! so after it the motion is an ordinary one (Anderson and Moore, *Optimal Filtering*, section
//! 5.5):
//!
//! ```text
//! x ← (F - J H) x + b + J (y - c) + v*        J = S R⁻¹        Q* = Q - J Sᵀ
//! ```

use alloc::vec::Vec;

use kalmanac_core::backend::{
    Angles, IntegrandParts, NoiseParts, Observation, SensorParts, check, check_sizes,
    sensor_integrand, widening,
};
use kalmanac_core::nalgebra::{DMatrix, DVector, Dyn, U1};
use kalmanac_core::{
    Changeable, Error, FilterExt, Float, Form, Function, GaussianFilter, Innovation, LinearMap,
    LinearMotion, LinearSensor, Matrix, Motion, Noise, Reading, Sensor, Size, Vector,
};
use kalmanac_math::kernel::{self, Shared, plain};
use kalmanac_math::pool::{self, Scratch, dynamic, resized};
use kalmanac_math::tolerance::ACCUMULATED_ROUNDING;

/// A linear motion and sensor whose noises are correlated, rewritten as a pair with independent
/// noises, so that every filter, smoother and fit takes them.
///
/// Each step is an [`update`](Self::update), and then a prediction with the motion that it returns.
/// For a whole series, [`sensor`](Self::sensor) and [`motion`](Self::motion) give the two apart.
///
/// ```
/// use kalmanac_core::prelude::*;
/// use kalmanac_kf::Kf;
/// use kalmanac_models::Correlated;
///
/// // Exponential smoothing: one shock enters the reading, and half of it stays in the level.
/// let level = Motion::linear(matrix![1.0], Noise::from_variances([0.25])?)?;
/// let sensor = Sensor::linear(matrix![1.0], Noise::from_variances([1.0])?)?;
/// let model = Correlated::after_reading(level, sensor, &matrix![0.5])?;
///
/// let mut belief = Gaussian::new(vector![10.0], matrix![0.0])?;
/// for reading in [14.0, 8.0] {
///     let (_innovation, motion) = model.update(&Kf, &mut belief, &reading)?;
///     Kf.predict(&mut belief, &motion)?;
/// }
/// assert_eq!(format!("{belief:.1}"), "[10.0 ± 0.0]");
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Correlated<T: Float, N: Size, M: Size> {
    transition: LinearMap<T, N, N>,
    /// The sensor that users get. It is marked so that gates and robust losses refuse it.
    sensor: LinearSensor<T, M, N>,
    /// The sensor with no such mark, for [`update`](Self::update).
    unmarked: LinearSensor<T, M, N>,
    /// A factor of the covariance of the sensor's noise and then the motion's.
    factor: DMatrix<T>,
    /// For a reading with no gaps.
    whole: Given<T, N, M>,
}

/// `J`, and the motion with no offset.
#[derive(Clone, Debug, PartialEq)]
struct Given<T: Float, N: Size, M: Size> {
    gain: Scratch<T, N, M>,
    motion: LinearMotion<T, N>,
}

impl<T: Float, N: Size, M: Size> Correlated<T, N, M> {
    /// A model in which a reading's noise is correlated with that of the motion *out of* the state
    /// that was read, as in an innovations model.
    ///
    /// `cross` is the covariance of the motion's noise (rows) with the reading's (columns). After
    /// the update and the prediction, the belief is about the state that is read next.
    ///
    /// # Errors
    /// If the sizes disagree, or no noises could have these covariances.
    pub fn after_reading(
        motion: LinearMotion<T, N>,
        sensor: LinearSensor<T, M, N>,
        cross: &Matrix<T, N, M>,
    ) -> Result<Self, Error> {
        let factor = joint_factor(&motion, &sensor, cross)?;
        Self::new(motion.function(), sensor, factor)
    }

    /// A model in which a reading's noise is correlated with that of the motion *into* the state
    /// that was read.
    ///
    /// `cross` is the covariance of the motion's noise (rows) with the reading's (columns). The
    /// reading is restated as one of the state before, so each step is still an update and then a
    /// prediction. After both, the belief is about the state that was read.
    ///
    /// # Errors
    /// As [`after_reading`](Self::after_reading).
    pub fn before_reading(
        motion: LinearMotion<T, N>,
        sensor: LinearSensor<T, M, N>,
        cross: &Matrix<T, N, M>,
    ) -> Result<Self, Error> {
        // y = H F x + (H b + c) + (H v + w)
        let (mut factor, f, h) =
            (joint_factor(&motion, &sensor, cross)?, motion.function(), sensor.function());
        let (m, n) = h.matrix().shape();
        let (own, process) = (factor.rows(0, m), factor.rows(m, n));
        let terms = own.abs() + dynamic(h.matrix()).abs() * process.abs();
        let mut noise = own + dynamic(h.matrix()) * process;
        kernel::drop_cancelled(&mut noise, &terms, ACCUMULATED_ROUNDING.get());
        factor.rows_mut(0, m).copy_from(&noise);

        let map = LinearMap::new(kernel::product(Shared, h.matrix(), plain(f.matrix())))?;
        let noise = Noise::from_factor::<Dyn>(resized::<_, _, _, M, Dyn>(&noise))?;
        let earlier = Sensor::new(map.with_offset(h.apply(f.offset()))?, noise);
        Self::new(f, sensor.angles().components().try_fold(earlier, Sensor::with_angle)?, factor)
    }

    fn new(
        transition: &LinearMap<T, N, N>,
        sensor: LinearSensor<T, M, N>,
        factor: DMatrix<T>,
    ) -> Result<Self, Error> {
        let whole = Given::new(transition, &sensor, &factor, |_| true, |_| None)?;
        let (sensor, unmarked) = (sensor.clone().feeding_motion(), sensor);
        Ok(Self { transition: transition.clone(), sensor, unmarked, factor, whole })
    }

    /// Updates `state` by `filter`, and returns the innovation and the motion to predict with
    /// next.
    ///
    /// A component that a gate rejects counts as missing for that motion too. Where a
    /// [`Robust`](kalmanac_core::Robust) filter widens the sensor's noise, the excess is taken to
    /// be the sensor's alone.
    ///
    /// # Errors
    /// As [`FilterExt::update`], or if the motion overflows. The belief is then unchanged.
    pub fn update<F: Form, H: Changeable<T, N, F>>(
        &self,
        filter: &impl GaussianFilter<T, LinearMap<T, M, N>>,
        state: &mut H,
        reading: &(impl Reading<T, M> + ?Sized),
    ) -> Result<(Innovation<T, M>, LinearMotion<T, N>), Error> {
        let mut observation = Observation::new(reading, self.sensor.noise().size())?;
        let (belief, mut updated) = (state.held(), state.held().clone());
        let innovation = filter.update(&mut updated, &self.unmarked, &observation)?;
        innovation.rejected().for_each(|component| observation.hide(component));
        let angles = sensor_integrand(Shared, belief, &self.sensor)?.angles().clone();
        let motion =
            self.motion_given(updated.mean(), (&observation, &angles), widening(filter))?;
        // Now that nothing else can fail, a recorder is told of the update itself.
        match H::RECORDS {
            true => filter.update(state, &self.unmarked, reading).map(drop)?,
            false => state.update_to(updated)?,
        }
        Ok((innovation, motion))
    }

    /// The sensor to update with, under a filter that uses every reading in full. `Gated` and
    /// `Robust` refuse it with [`Error::CorrelatedOutlier`], and need [`update`](Self::update).
    pub fn sensor(&self) -> &LinearSensor<T, M, N> {
        &self.sensor
    }

    /// The motion that follows an update by [`sensor`](Self::sensor) with `reading`.
    ///
    /// # Errors
    /// If the reading has the wrong size or is not finite, or the sensor has angles.
    pub fn motion(
        &self,
        reading: &(impl Reading<T, M> + ?Sized),
    ) -> Result<LinearMotion<T, N>, Error> {
        let angles = self.sensor.angles().components().count();
        check::supported(angles == 0, "`motion` does not wrap angles; `motion_near` takes them")?;
        let n = self.transition.offset().shape_generic().0;
        self.motion_near(&pool::zeros(n, U1), reading)
    }

    /// The motion that follows an update with `reading`, for a sensor that may read angles. Each
    /// angle is wrapped to be nearest to what `state` would read, so give it the updated mean.
    ///
    /// # Errors
    /// If `state` or `reading` has the wrong size or is not finite.
    pub fn motion_near(
        &self,
        state: &Vector<T, N>,
        reading: &(impl Reading<T, M> + ?Sized),
    ) -> Result<LinearMotion<T, N>, Error> {
        let (h, m) = (self.sensor.function(), self.sensor.noise().size());
        check_sizes(h, state.nrows(), m.value())?;
        check::finite("the state", state.as_slice())?;
        self.motion_given(
            state,
            (&Observation::new(reading, m)?, self.sensor.angles()),
            None::<fn(T) -> T>,
        )
    }

    /// The motion after an update that ended at `state`. A robust one has a `widening` of the noise
    /// at each standard error.
    fn motion_given(
        &self,
        state: &Vector<T, N>,
        (observation, angles): (&Observation<T, M>, &Angles<M>),
        widening: Option<impl Fn(T) -> T>,
    ) -> Result<LinearMotion<T, N>, Error> {
        let (h, has) = (self.sensor.function(), |i: usize| observation.has(i));
        let residual = observation.residual(Shared, &h.apply(state), angles)?;
        let widths = |root: &DMatrix<T>| {
            let read = (0..residual.nrows()).filter(|&i| has(i)).map(|i| residual[i]);
            widening.as_ref().map(|widening| standardized(root, read).map(widening))
        };
        let own = (observation.observed.is_some() || widening.is_some())
            .then(|| Given::new(&self.transition, &self.sensor, &self.factor, has, widths))
            .transpose()?;
        let Given { gain, motion } = own.as_ref().unwrap_or(&self.whole);

        let read = kernel::add_product(Shared, &residual, h.matrix(), plain(state));
        let offset = kernel::add_product(Shared, self.transition.offset(), gain, plain(&read));
        Ok(Motion::new(motion.function().clone().with_offset(offset)?, motion.noise().clone()))
    }
}

impl<T: Float, N: Size, M: Size> Given<T, N, M> {
    /// With the rows of the `factor` that are read, and then the motion's, made triangular:
    ///
    /// ```text
    /// ⎡ √R    0  ⎤
    /// ⎣ J √R √Q* ⎦
    /// ```
    ///
    /// Given `√R`, a robust update has the `widths` by which it widened each column. A column of
    /// `J √R` then keeps the share `1 / width²`, and the variance that it no longer explains goes
    /// to `Q*`.
    fn new(
        transition: &LinearMap<T, N, N>,
        sensor: &LinearSensor<T, M, N>,
        factor: &DMatrix<T>,
        is_read: impl Fn(usize) -> bool,
        widths: impl FnOnce(&DMatrix<T>) -> Option<DVector<T>>,
    ) -> Result<Self, Error> {
        let (f, h) = (transition.matrix(), sensor.function().matrix());
        let (m, n) = h.shape_generic();
        let mut rows = Vec::from_iter((0..m.value()).filter(|&i| is_read(i)));
        let k = Dyn(rows.len());
        rows.extend(m.value()..factor.nrows());
        let mut root = kernel::triangular(pool::copy(&factor.select_rows(&rows)));
        kernel::tidy(&mut root);

        let own = pool::corner(&root, k, k);
        let widths = widths(&own);
        // Student's t narrows the noise of a close reading, but the share kept cannot exceed one.
        let kept = |j: usize| widths.as_ref().map_or(T::one(), |w| w[j].max(T::one()).powi(-2));
        let shared = pool::tabulate(n, k, |i, j| root[(k.0 + i, j)] * kept(j));
        let on_read = kernel::divide_by_root(&shared, &own.0);
        let gain = pool::tabulate(n, m, |i, j| {
            rows[..k.0].binary_search(&j).map_or(T::zero(), |j| on_read[(i, j)])
        });
        let mut rest = pool::tabulate(n, n, |i, j| root[(k.0 + i, k.0 + j)]);
        let before = kernel::row_squares(&root);
        kernel::drop_rows(&mut rest, |i| before[k.0 + i] * ACCUMULATED_ROUNDING.get::<T>().powi(2));
        if widths.is_some() {
            let freed = |i, j| root[(k.0 + i, j)] * kernel::root(T::one() - kept(j));
            kernel::qr_update(Shared, &mut rest, pool::tabulate(n, k, freed));
        }
        let matrix = kernel::subtract_product(Shared, f, &gain, plain(h));
        Ok(Self { gain, motion: Motion::linear(matrix, Noise::from_factor::<N>(rest)?)? })
    }
}

/// `L⁻¹ v` for a lower-triangular `root`, with zero where that has no noise.
fn standardized<T: Float>(root: &DMatrix<T>, residual: impl Iterator<Item = T>) -> DVector<T> {
    let residual = DVector::from_iterator(root.nrows(), residual);
    let independent = kernel::as_ldl(Shared, root).decorrelate(&residual);
    independent.map_with_location(|i, _, value| value * kernel::inverse_or_zero(root[(i, i)]))
}

/// A factor of `[R Sᵀ; S Q]`.
fn joint_factor<T: Float, N: Size, M: Size>(
    motion: &LinearMotion<T, N>,
    sensor: &LinearSensor<T, M, N>,
    cross: &Matrix<T, N, M>,
) -> Result<DMatrix<T>, Error> {
    let (n, m) = (motion.noise().size().value(), sensor.noise().size().value());
    check_sizes(motion.function(), n, n)?;
    check_sizes(sensor.function(), n, m)?;
    sensor.angles().check(sensor.noise().size())?;
    check::size("a column of the cross-covariance", n, cross.nrows())?;
    check::size("a row of the cross-covariance", m, cross.ncols())?;
    check::finite_matrix("the cross-covariance", cross)?;
    let ([r, _], [q, _]) = (sensor.noise().parts(), motion.noise().parts());
    let whole = DMatrix::from_fn(m + n, m + n, |i, j| match (i.max(j), i.min(j)) {
        (i, j) if i < m => r[(i, j)],
        (i, j) if j < m => cross[(i - m, j)],
        (i, j) => q[(i - m, j - m)],
    });
    let quantity = "the covariance of the sensor's noise and then the motion's";
    Ok(check::covariance(quantity, &whole)?.1.0.clone())
}
