//! The IMM smoother's summary of all later readings, as one equivalent linear reading of the
//! present state.
//!
//! Their likelihood is the smoothed density over the filtered one, which makes this a two-filter
//! smoother in the manner of Balenzuela, Wills, Renton and Ninness, "A New Smoothing Algorithm for
//! Jump Markov Linear Systems" (arXiv:2004.08561), with one component for each mode.
//!
//! The ratio cannot be taken of the smoothed belief itself. Uncertainty about the later modes,
//! which the code calls *doubt*, can leave that belief shifted but no narrower than the filtered
//! one. No linear reading does that, and the ratio then grows without bound. So the doubt is kept
//! separately.
//!
//! Each sequence of later modes is equivalent to a real reading, which in whitened coordinates
//! leaves a variance `λ ≤ 1` and a mean `√(1 - λ) e` for its innovation `e`. By the Cauchy-Schwarz
//! inequality, the average of those variances and means also corresponds to a real reading, whose
//! `e²` is at most the average of theirs. The doubt then becomes uncertainty in that reading's
//! value (Jeffrey's rule).

use alloc::vec::Vec;

use kalmanac_core::backend::{
    BeliefParts, Remainder, check, check_finite, likeliest_offset, origin_like, reset, reset_back,
    transport_back,
};
use kalmanac_core::nalgebra::{DMatrix, DVector, Dim};
use kalmanac_core::{Belief, Error, Float, Form, Space};
use kalmanac_math::kernel::{self, Shared};
use kalmanac_math::pool::{Pooled, Scratch, column, dynamic, tabulate};
use kalmanac_math::tolerance::{ACCUMULATED_ROUNDING, negligible};

use crate::tolerance::{ABSORBED, MEAN_ROUNDINGS, ROOT_DIGITS};

const SMOOTHED: &str = "the smoothed covariance";

/// The belief in a state, given its mode and every reading.
#[derive(Clone)]
pub struct Smoothed<T: Float, X: Space, F: Form> {
    /// The smoothed belief.
    pub whole: Belief<T, X, F>,
    /// The mean of `whole`, with the covariance that would be left if the later modes were known.
    pub within: Belief<T, X, F>,
}

/// The reading that turns a filtered belief into a smoothed one.
///
/// Take coordinates `z` in which the filtered belief is standard normal. There the smoothed belief
/// has mean `d` and covariance `Σ`, and its `within` covariance is a diagonal `Λ`. With
/// `G = I - Λ`, the reading is
///
/// ```text
/// y = √G z + N(0, Λ)        with the value        y ~ N(d / √G, (Σ - Λ) / G)
/// ```
///
/// Along each axis of that value's covariance, a part `a` of its variance `v` then moves into the
/// noise: `y' = √(1 - a) y + N(0, a)`, with the value `y' ~ N(ȳ / √(1 - a), (v - a) / (1 - a))`.
/// Both readings give the same smoothed belief, and `e²` grows by at most a seventh.
pub struct Hindsight<'a, T: Float, X: Space, F: Form> {
    filtered: &'a Belief<T, X, F>,
    /// The measurement matrix, which acts on an offset from the filtered mean.
    slope: DMatrix<T>,
    /// A root of the noise's covariance.
    noise: DMatrix<T>,
    value: DVector<T>,
    /// A root of the value's covariance.
    doubt: DMatrix<T>,
    /// The part of the smoothed mean's offset that lies in directions whose filtered variance may
    /// be only rounding error. It is added to the mean directly.
    unread: DVector<T>,
}

impl<'a, T: Float, X: Space, F: Form> Hindsight<'a, T, X, F> {
    /// The reading that turns `filtered` into `smoothed`.
    pub fn new(filtered: &'a Belief<T, X, F>, smoothed: &Smoothed<T, X, F>) -> Result<Self, Error> {
        let mut standard = Standard::new(filtered, smoothed)?;
        let reach = standard.reach();
        let (turn, doubt) = standard.doubt(&reach)?;
        let Standard { axes, mean, within, unread, .. } = standard;

        // `a`, which is about `v` where that is small and never above `ABSORBED`, and `√(1 - a)`.
        let absorbed = doubt.map(|doubt| doubt * T::of(ABSORBED) / (doubt + T::of(ABSORBED)));
        let kept = absorbed.map(|absorbed| (T::one() - absorbed).sqrt());
        let (shrink, stretch) = (diagonal(&kept, |kept| kept), diagonal(&kept, T::recip));
        Ok(Self {
            filtered,
            slope: &shrink * &turn * diagonal(&reach, |reach| reach) * axes,
            value: &stretch * &turn * diagonal(&reach, T::recip) * mean,
            doubt: stretch * diagonal(&(doubt - &absorbed), kernel::root),
            noise: root_of(&[&(shrink * turn * within), &diagonal(&absorbed, kernel::root)]),
            unread,
        })
    }

    /// Updates `belief` with the reading. Returns the reading's log-likelihood, up to a constant,
    /// and the updated belief.
    ///
    /// For `x = m + L ξ`, the reading has the Jacobian `H` with respect to `ξ`, the noise `R`, and
    /// the gain `K = Hᵀ S⁻¹`:
    ///
    /// ```text
    /// ξ ~ N(K v, (I - K H)(I - K H)ᵀ + K R Kᵀ + K Cov(y) Kᵀ)
    /// ```
    pub fn update(&self, belief: &Belief<T, X, F>) -> Result<(T, Smoothed<T, X, F>), Error> {
        let offset = column(&self.filtered.error(belief.mean())?);
        let root = seen_from(self.filtered, &offset, belief, transport_back::<T, X>)?;
        let (slope, residual) = (&self.slope * root, &self.value - &self.slope * offset);
        let (m, n) = slope.shape();

        // A little noise keeps `S` invertible when the reading and this mode are both exact.
        let rounding = DMatrix::from_diagonal_element(m, m, negligible(4 * n));
        let outcome = root_of(&[&slope, &self.noise, &rounding]);
        let per_outcome = outcome.solve_lower_triangular_unchecked(&DMatrix::identity(m, m));
        let log_likelihood = -(&per_outcome * &residual).norm_squared() * T::of(0.5)
            - outcome.diagonal().map(|pivot| pivot.ln()).sum();
        check::finite("the likelihood of the later readings", &[log_likelihood])?;

        let (factor, standard) = (dynamic(&belief.factor()?), &per_outcome * slope);
        let cross = &factor * standard.transpose();
        let gain = &cross * per_outcome;
        let within = root_of(&[&(factor - cross * standard), &(&gain * &self.noise)]);
        let whole = root_of(&[&within, &(&gain * &self.doubt)]);
        let step = gain * residual + &self.unread;
        let (whole, within) = (moved(belief, &step, whole)?, moved(belief, &step, within)?);
        Ok((log_likelihood, Smoothed { whole, within }))
    }
}

/// A smoothed belief in the coordinates `z`.
struct Standard<T: Float> {
    /// Takes an offset from the filtered mean to `z`.
    axes: DMatrix<T>,
    /// `d`.
    mean: DVector<T>,
    /// A root of `Σ`.
    whole: DMatrix<T>,
    /// A root of `Λ`.
    within: DMatrix<T>,
    /// What `z` leaves out of the smoothed mean's offset.
    unread: DVector<T>,
}

impl<T: Float> Standard<T> {
    /// Whitens by the filtered belief, and then turns to the eigenvectors of `Λ`.
    fn new<X: Space, F: Form>(
        filtered: &Belief<T, X, F>,
        smoothed: &Smoothed<T, X, F>,
    ) -> Result<Self, Error> {
        let centre = (filtered.mean(), &filtered.factor()?);
        let shift =
            column(&likeliest_offset::<T, X>(centre, filtered.angles(), smoothed.whole.mean()));
        let whole = seen_from(filtered, &shift, &smoothed.whole, reset_back::<T, X>)?;
        let within = seen_from(filtered, &shift, &smoothed.within, reset_back::<T, X>)?;
        let (colour, whiten) = standard_axes(filtered)?;
        let unread = &shift - colour * (&whiten * &shift);
        let whitened = &whiten * &within;
        let axes = eigen(&whitened * whitened.transpose())?.0.transpose() * whiten;
        Ok(Self { mean: &axes * shift, whole: &axes * whole, within: &axes * within, axes, unread })
    }

    /// The diagonal of `√G`.
    ///
    /// `G = I - Λ` is known only up to rounding, and the value is divided by its square root. So
    /// `G` is kept large enough that this costs at most a third of the digits, and `Λ` shrinks to
    /// match.
    fn reach(&mut self) -> DVector<T> {
        let (mut reach, rounding) = (DVector::zeros(self.mean.len()), T::of(T::EPSILON));
        for (i, mut row) in self.within.row_iter_mut().enumerate() {
            let (left, mean) = (row.norm_squared(), self.mean[i]);
            let moment = mean * mean + self.whole.row(i).norm_squared() - left.min(T::one());
            let least = (rounding + rounding.cbrt() * moment.abs()).min(T::of(0.5));
            if T::one() - left < least {
                row *= ((T::one() - least) / left).sqrt();
            }
            reach[i] = (T::one() - left).max(least).sqrt();
        }
        reach
    }

    /// The covariance of the value, `G^-½ (Σ - Λ) G^-½`: its axes, as rows, and the variance `v` on
    /// each.
    fn doubt(&self, reach: &DVector<T>) -> Result<(DMatrix<T>, DVector<T>), Error> {
        let Self { whole, within, .. } = self;
        let mut between = whole * whole.transpose() - within * within.transpose();
        // On an axis where `G` is nearly zero, dividing would magnify rounding error into doubt on
        // the other axes.
        let std_devs = whole.component_mul(whole).column_sum().map(kernel::root);
        kernel::drop_cancelled(
            &mut between,
            &(&std_devs * std_devs.transpose()),
            ACCUMULATED_ROUNDING.get(),
        );
        let per_reach = diagonal(reach, T::recip);
        let (axes, variances) = eigen(&per_reach * between * &per_reach)?;
        Ok((axes.transpose(), variances.map(|variance| variance.max(T::zero()))))
    }
}

/// The diagonal matrix with `entry` of each of these values.
fn diagonal<T: Float>(values: &DVector<T>, entry: impl Fn(T) -> T) -> DMatrix<T> {
    DMatrix::from_diagonal(&values.map(entry))
}

/// The columns of the Cholesky factor `L` and the rows of `L⁻¹`, leaving out each component whose
/// conditional variance may be only rounding error.
///
/// The modes differ at random in such a direction, and that must not affect their probabilities.
fn standard_axes<T: Float, X: Space, F: Form>(
    belief: &Belief<T, X, F>,
) -> Result<(DMatrix<T>, DMatrix<T>), Error> {
    let (mut root, n) = (dynamic(&belief.factor()?), belief.size().value());
    let (std_devs, coordinates) =
        (belief.std_devs(), belief.error(&origin_like::<T, X>(belief.mean()))?);
    let share =
        T::of(T::EPSILON).powf(T::of(if F::FACTORED { ROOT_DIGITS } else { ROOT_DIGITS / 2.0 }));
    let rounding = DVector::from_fn(n, |i, _| {
        std_devs[i] * share + coordinates[i].abs() * T::of(MEAN_ROUNDINGS * T::EPSILON)
    });
    let (mut rows, mut kept) = (DMatrix::<T>::identity(n, n), Vec::new());
    for i in 0..n {
        // What is left of this component once those before it are known.
        let mut row = rows.row(i) - root.view((i, 0), (1, i)) * rows.rows(0, i);
        if root[(i, i)] > (row.abs() * &rounding)[0] {
            row /= root[(i, i)];
            kept.push(i);
        } else {
            kernel::clear_column(&mut root, i);
        }
        rows.set_row(i, &row);
    }
    Ok((root.select_columns(&kept), rows.select_rows(&kept)))
}

/// The eigenvectors of a covariance, as columns, and its eigenvalues.
fn eigen<T: Float>(covariance: DMatrix<T>) -> Result<(DMatrix<T>, DVector<T>), Error> {
    check::finite_matrix(SMOOTHED, &covariance)?;
    if covariance.is_empty() {
        return Ok((covariance, DVector::zeros(0)));
    }
    let rounds = 100 * covariance.nrows();
    let eigen = covariance.try_symmetric_eigen(T::of(T::EPSILON), rounds);
    let eigen = eigen.ok_or(Error::Indefinite { quantity: SMOOTHED, component: 0 })?;
    Ok((eigen.eigenvectors, eigen.eigenvalues))
}

/// The square root of the covariance of `belief`, expressed in the tangent space at `centre`. The
/// mean of `belief` is `offset` from that of `centre`. `back` undoes the change of tangent space
/// that led from there: the reset of an update, or the transport to another mode.
fn seen_from<T: Float, X: Space, F: Form>(
    centre: &Belief<T, X, F>,
    offset: &DVector<T>,
    belief: &Belief<T, X, F>,
    back: fn(&X::Point<T>, &[T]) -> Scratch<T, X::Dim, X::Dim>,
) -> Result<DMatrix<T>, Error> {
    let root = dynamic(&belief.factor()?);
    Ok(if X::FLAT { root } else { dynamic(&back(centre.mean(), offset.as_slice())) * root })
}

/// The belief with a mean of `step` and a covariance of this root, in the tangent space at
/// `centre`.
fn moved<T: Float, X: Space, F: Form>(
    centre: &Belief<T, X, F>,
    step: &DVector<T>,
    mut root: DMatrix<T>,
) -> Result<Belief<T, X, F>, Error> {
    if !X::FLAT {
        root = root_of(&[&(dynamic(&reset::<T, X>(centre.mean(), step.as_slice())) * root)]);
    }
    let mean = centre.angles().plus::<T, X>(centre.mean(), step.as_slice());
    check_finite::<T, X>("the smoothed mean", &mean)?;
    check::finite_matrix(SMOOTHED, &(&root * root.transpose()))?;
    let matrix = tabulate(centre.size(), centre.size(), |i, j| root[(i, j)]);
    Ok(centre.like(mean, F::store(Remainder { matrix, factored: true })?))
}

/// The lower-triangular root of `Σ B Bᵀ`.
fn root_of<T: Float>(blocks: &[&DMatrix<T>]) -> DMatrix<T> {
    let mut root = DMatrix::zeros(blocks[0].nrows(), blocks[0].nrows());
    blocks.iter().for_each(|&block| kernel::qr_update(Shared, &mut root, Pooled(block.clone())));
    root
}
