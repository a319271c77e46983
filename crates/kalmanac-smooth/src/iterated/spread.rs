//! The covariance that models are linearised over, and that the length of a step is measured in.

use kalmanac_core::nalgebra::{DMatrix, DVector};
use kalmanac_core::{Belief, Error, Float, Form, Space};
use kalmanac_math::kernel::{self, Shared};
use kalmanac_math::pool::{Pooled, column, dynamic};
use kalmanac_math::tolerance::{DIVISIBLE, negligible};

use super::line::Line;
use super::models::magnitudes;

/// A smoothed state's covariance, widened by its own rounding.
///
/// An exact reading leaves a direction with no variance. Sample points would find no slope along
/// it, so the next pass would lose that reading, and no step along it would have a length. The
/// widening gives both their limits. It is no part of any result.
pub struct Spread<T: Float> {
    /// The lower-triangular root.
    root: DMatrix<T>,
    /// The standard deviation that was added to each component.
    blur: DVector<T>,
    /// How far each coordinate is from zero.
    magnitude: DVector<T>,
}

impl<T: Float> Spread<T> {
    /// The spread of a state at `mean` with the covariance of `smoothed`, whose standard deviations
    /// were `predicted` before its reading.
    pub fn new<X: Space, Y: Space, F: Form>(
        mean: &X::Point<T>,
        smoothed: &Belief<T, Y, F>,
        predicted: &DVector<T>,
    ) -> Result<Self, Error> {
        let (root, magnitude) = (dynamic(&smoothed.factor()?), magnitudes::<T, X>(mean));
        let scale = predicted.zip_map(&column(&smoothed.std_devs()), |before, after| {
            if before.is_finite() { before } else { after }
        });
        let share = least_share::<T>(root.nrows());
        let mut blur = scale.zip_map(&magnitude, |scale, size| {
            share * kernel::root(scale) * kernel::root(scale + size)
        });
        // Any less beside its own deviations, and a covariance would take it for rounding.
        blur += column(&smoothed.std_devs()) * DIVISIBLE.get::<T>().sqrt();
        Ok(Self { root: widened(root, &blur), blur, magnitude })
    }

    /// The root for this state together with `inner` noises of which nothing has been learnt.
    pub fn beside_noise(&self, inner: usize) -> DMatrix<T> {
        let n = self.root.nrows();
        let mut root = DMatrix::identity(n + inner, n + inner);
        root.view_mut((0, 0), (n, n)).copy_from(&self.root);
        root
    }

    /// The root for this state together with the inner noise `u` of the `line` that takes it.
    ///
    /// With `K` the line's `gain` and `B` its slope against `u`,
    /// `u = K (δ' - A δ + c) + N(0, I - K B)`. `covariance` is that of `δ`. A motion also has
    /// `next`: that of `δ` with `δ'`, and that of `δ'`.
    pub fn with_noise(
        &self,
        line: &Line<T>,
        gain: &DMatrix<T>,
        covariance: &DMatrix<T>,
        next: Option<(&DMatrix<T>, DMatrix<T>)>,
    ) -> DMatrix<T> {
        let ((m, n), q, slope) = (line.slope.shape(), line.inner, &line.slope);
        let (mut with_input, mut with_output) = (-(slope * covariance), DMatrix::zeros(m, m));
        if let Some((lag_one, output)) = next {
            with_input += lag_one.transpose();
            with_output += output - slope * lag_one;
        }
        let (gain, disturbance) = (gain.rows(0, q), with_output - &with_input * slope.transpose());
        let unseen = DMatrix::identity(q, q) - gain * line.noise.columns(0, q);
        let cross = gain * with_input;

        let mut joint = covariance.clone().resize(n + q, n + q, T::zero());
        joint.view_mut((n, 0), (q, n)).copy_from(&cross);
        joint.view_mut((0, n), (n, q)).copy_from(&cross.transpose());
        joint.view_mut((n, n), (q, q)).copy_from(&(gain * disturbance * gain.transpose() + unseen));
        let blur = self.blur.clone().resize_vertically(n + q, least_share(n + q));
        widened(kernel::cholesky(Shared, &joint).0.clone(), &blur)
    }

    /// The squared length of a change to the state, in standard deviations. A change within the
    /// rounding of the coordinates has none, and one to a component with no variance is infinite.
    pub fn length_squared(&self, change: &DVector<T>) -> T {
        let std_devs = self.variances().map(kernel::root);
        let rounding = (&self.magnitude + &std_devs) * negligible::<T>(4 * change.len());
        if change.abs() <= rounding {
            return T::zero();
        }
        let alone = (0..change.len()).filter(|&i| change[i].abs() > rounding[i]);
        let together = kernel::as_ldl(Shared, &self.root).distance_squared(change);
        alone.map(|i| (change[i] / std_devs[i]).powi(2)).fold(together, T::max)
    }

    /// The square of the largest share by which a standard deviation differs from that of `before`.
    pub fn change_squared(&self, before: &Self) -> T {
        let (now, then) = (self.variances(), before.variances());
        let beyond_rounding = (&now - &then).abs() - self.blur.component_mul(&self.blur);
        let changed = (0..now.len()).filter(|&i| beyond_rounding[i] > T::zero());
        changed.map(|i| (beyond_rounding[i] / (now[i] + then[i])).powi(2)).fold(T::zero(), T::max)
    }

    fn variances(&self) -> DVector<T> {
        self.root.component_mul(&self.root).column_sum()
    }
}

/// The least share of a standard deviation that a covariance of `n` components surely keeps.
fn least_share<T: Float>(n: usize) -> T {
    negligible::<T>(16 * n).sqrt()
}

fn widened<T: Float>(mut root: DMatrix<T>, blur: &DVector<T>) -> DMatrix<T> {
    kernel::qr_update(Shared, &mut root, Pooled(DMatrix::from_diagonal(blur)));
    root
}
