//! The innovation of an update, and the statistics that follow from it.

use kalmanac_math::kernel::{self, Ldl, Shared};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::scalar::{is_nan, of_count};
use kalmanac_math::{Float, Matrix, Size, Vector};
use nalgebra::{Dim, U1};

/// The difference between a reading and its prediction, with the covariance that it should have.
///
/// Missing components are zero in the residual and the covariance, and are left out of the
/// statistics. Each statistic is computed only when it is asked for.
#[derive(Clone, Debug)]
#[doc(alias("residual"))]
pub struct Innovation<T: Float, M: Size> {
    residual: Scratch<T, M>,
    covariance: Ldl<T, M>,
    long: Long<T, M>,
    rejected: Option<Scratch<bool, M>>,
    /// The log-likelihood after gating or reweighting, if either changed how the reading counted.
    counted: Option<T>,
    /// The probability of the narrowest gate that tested the reading, and whether that gate tested
    /// each component separately.
    gate: Option<(f64, bool)>,
}

/// Equality ignores which gates the reading has passed.
impl<T: Float, M: Size> PartialEq for Innovation<T, M> {
    fn eq(&self, other: &Self) -> bool {
        let Self { residual, covariance, long, rejected, counted, gate: _ } = self;
        (residual, covariance, long) == (&other.residual, &other.covariance, &other.long)
            && (rejected, counted) == (&other.rejected, &other.counted)
    }
}

/// The compact form `S = Z Zᵀ + R`, with diagonal `R`, that a long reading stores in place of the
/// triangular factor `L` of `S`. In any other innovation it has no columns.
#[derive(Clone, Debug, PartialEq)]
struct Long<T: Float, M: Size> {
    /// The columns of `Z`, then the diagonal of `R`, and then `L⁻¹ v`.
    columns: Scratch<T, M, M::Spare>,
}

impl<T: Float, M: Size> Long<T, M> {
    #[inline(always)]
    fn is_used(&self) -> bool {
        self.columns.ncols() > 0
    }

    fn covariance(&self, i: usize, j: usize) -> T {
        let (columns, states) = (&self.columns, self.columns.ncols() - 2);
        let own = if i == j { columns[(i, states)] } else { T::zero() };
        (0..states).fold(own, |sum, k| sum + columns[(i, k)] * columns[(j, k)])
    }

    fn root(&self) -> Scratch<T, M, M> {
        let (columns, states) = (&self.columns, self.columns.ncols() - 2);
        let size = columns.shape_generic().0;
        let mut root = pool::diagonal(size, |i| kernel::root(columns[(i, states)]));
        let z = pool::tabulate(size, M::Spare::from_usize(states), |i, k| columns[(i, k)]);
        kernel::qr_update(Shared, &mut root, z);
        root
    }

    fn decorrelated(&self) -> Scratch<T, M> {
        let (size, last) = (self.columns.shape_generic().0, self.columns.ncols() - 1);
        pool::tabulate(size, U1, |i, _| self.columns[(i, last)])
    }
}

impl<T: Float, M: Size> Innovation<T, M> {
    /// Turns this sequential innovation into the joint one, in memory linear in the length of the
    /// reading, which must be a run-time size. `S = Z Zᵀ + R`, with these `variances` in `R`.
    pub(crate) fn into_whole<N: Size>(
        self,
        residual: Scratch<T, M>,
        (z, variances): (&Matrix<T, M, N>, &Vector<T, M>),
    ) -> Self {
        let (size, n) = (z.shape_generic().0, z.ncols());
        let columns = pool::tabulate(size, M::Spare::from_usize(n + 2), |i, j| match j {
            _ if !self.is_observed(i) => T::zero(),
            _ if j < n => z[(i, j)],
            _ if j == n => variances[i],
            _ => self.residual[i],
        });
        Self { residual, long: Long { columns }, ..self }
    }

    pub(crate) fn reject(&mut self, component: usize) {
        let size = self.residual.shape_generic().0;
        self.rejected.get_or_insert_with(|| pool::filled(size, U1, false))[component] = true;
    }

    #[inline(always)]
    pub(crate) fn note_gate(&mut self, probability: f64, is_per_component: bool) {
        if self.gate.is_none_or(|(narrowest, _)| probability.total_cmp(&narrowest).is_lt()) {
            self.gate = Some((probability, is_per_component));
        }
    }

    pub(crate) fn is_reweighed(&self) -> bool {
        self.counted.is_some()
    }

    pub(crate) fn count_as(&mut self, log_likelihood: T) {
        self.counted = Some(log_likelihood);
    }

    /// The pivot of one component: its variance, given those before it.
    pub(crate) fn pivot(&self, i: usize) -> T {
        self.covariance.pivots[i]
    }

    /// The variance of one component of the residual.
    #[inline]
    pub(crate) fn variance(&self, i: usize) -> T {
        if self.long.is_used() {
            return self.long.covariance(i, i);
        }
        let Ldl { lower, pivots } = &self.covariance;
        (0..i.min(lower.nrows()))
            .fold(pivots[i], |sum, k| sum + lower[(i, k)] * lower[(i, k)] * pivots[k])
    }

    /// The reading minus its prediction. Differences of angles are wrapped, so they go the short
    /// way round.
    #[inline]
    pub fn residual(&self) -> &Vector<T, M> {
        &self.residual
    }

    /// The covariance `S` of the residual, sensor noise included.
    pub fn covariance(&self) -> Matrix<T, M, M> {
        let size = self.residual.shape_generic().0;
        if self.long.is_used() {
            return size.matrix(size, |i, j| self.long.covariance(i, j));
        }
        if self.covariance.lower.is_empty() {
            return pool::diagonal(size, |i| self.covariance.pivots[i]).0.clone();
        }
        let mut root = self.covariance.root(Shared);
        for i in (0..root.nrows()).filter(|&i| !self.is_observed(i)) {
            root.row_mut(i).fill(T::zero());
        }
        kernel::gram(Shared, None, &root).0.clone()
    }

    /// Whether the reading had a value for `component`.
    #[inline]
    pub fn is_observed(&self, component: usize) -> bool {
        self.covariance.pivots.as_slice().get(component).is_some_and(|pivot| *pivot > T::zero())
    }

    /// The number of components that were read.
    #[inline]
    pub fn degrees_of_freedom(&self) -> usize {
        self.covariance.rank()
    }

    /// The indices of the components that a [`Gated`](crate::Gated) filter kept out of the update.
    /// They are still included in the residual, the NIS and every other statistic except
    /// [`counted_log_likelihood`](Self::counted_log_likelihood).
    pub fn rejected(&self) -> impl Iterator<Item = usize> {
        let flags = self.rejected.as_ref().map_or(&[][..], |flags| flags.as_slice());
        (0..flags.len()).filter(|&i| flags[i])
    }

    /// Whether a gate rejected any component of the reading.
    pub fn is_rejected(&self) -> bool {
        self.rejected.is_some()
    }

    /// The whitened residual `L⁻¹ v`, where `S = L Lᵀ`. It is standard normal when the filter is
    /// well tuned.
    pub fn whitened(&self) -> Vector<T, M> {
        self.standardized().0.clone()
    }

    pub(crate) fn standardized(&self) -> Scratch<T, M> {
        let mut whitened = match self.long.is_used() {
            true => self.long.decorrelated(),
            false => self.covariance.decorrelate(&self.residual),
        };
        for (value, &pivot) in
            whitened.as_mut_slice().iter_mut().zip(self.covariance.pivots.as_slice())
        {
            *value = if pivot > T::zero() { *value / pivot.sqrt() } else { T::zero() };
            *value = unless_overflowed(*value);
        }
        whitened
    }

    /// The normalised innovation squared, `vᵀ S⁻¹ v`: chi-square when the filter is well tuned.
    #[inline]
    pub fn nis(&self) -> T {
        unless_overflowed(match self.long.is_used() {
            true => self.covariance.distance_squared(&self.long.decorrelated()),
            false => self.covariance.distance_squared(&self.residual),
        })
    }

    /// The log of the density of the reading under its prediction, constants included.
    #[inline]
    pub fn log_likelihood(&self) -> T {
        self.peak() - self.nis() * T::of(0.5)
    }

    /// The log-likelihood of the reading after any gating or reweighting, which is the one that
    /// mixtures, series and fits add up.
    ///
    /// It leaves out what a [`Gated`](crate::Gated) filter rejected, and uses the heavy-tailed
    /// noise of a [`Robust`](crate::Robust) one. Otherwise it equals
    /// [`log_likelihood`](Self::log_likelihood).
    #[inline]
    pub fn counted_log_likelihood(&self) -> T {
        self.counted.unwrap_or_else(|| self.log_likelihood())
    }
}

/// `value`, or infinity for NaN. A residual is finite, so NaN comes only of terms that overflowed.
#[inline(always)]
fn unless_overflowed<T: Float>(value: T) -> T {
    if is_nan(value) { T::of(f64::INFINITY) } else { value }
}

/// What the library needs of an [`Innovation`].
pub trait InnovationParts<T: Float, M: Size> {
    /// The innovation with this residual, which should have this covariance.
    fn new(residual: Scratch<T, M>, covariance: Ldl<T, M>) -> Self;

    /// The innovation of a missing reading.
    fn missing(size: M) -> Self;

    /// The innovation of the components that `keeps` names, as if the others were missing.
    fn marginal(&self, keeps: impl Fn(usize) -> bool) -> Self;

    /// The log of the density of a residual of zero, `-ln det(2π S) / 2`.
    fn peak(&self) -> T;

    /// The probability of the narrowest gate that tested the reading, and whether that gate tested
    /// each component separately.
    fn gate(&self) -> Option<(f64, bool)>;

    /// The share of the variance of a component that those before it leave unexplained.
    fn own_share(&self, component: usize) -> T;
}

impl<T: Float, M: Size> InnovationParts<T, M> for Innovation<T, M> {
    #[inline(always)]
    fn new(residual: Scratch<T, M>, covariance: Ldl<T, M>) -> Self {
        let columns = pool::stale(residual.shape_generic().0, M::Spare::from_usize(0));
        let long = Long { columns };
        Self { residual, covariance, long, rejected: None, counted: None, gate: None }
    }

    fn missing(size: M) -> Self {
        Self::new(pool::zeros(size, U1), Ldl::diagonal(pool::zeros(size, U1)))
    }

    fn marginal(&self, keeps: impl Fn(usize) -> bool) -> Self {
        let size = self.residual.shape_generic().0;
        let only = |values: &Vector<T, M>| {
            pool::tabulate(size, U1, |i, _| if keeps(i) { values[i] } else { T::zero() })
        };
        let mut root = if self.long.is_used() {
            self.long.root()
        } else if self.covariance.lower.is_empty() {
            return Self::new(only(&self.residual), Ldl::diagonal(only(&self.covariance.pivots)));
        } else {
            self.covariance.root(Shared)
        };
        (0..root.nrows()).filter(|&i| !keeps(i)).for_each(|i| kernel::clear_column(&mut root, i));
        Self::new(only(&self.residual), kernel::as_ldl(Shared, &root))
    }

    #[inline]
    fn peak(&self) -> T {
        const LN_TWO_PI: f64 = 1.837_877_066_409_345_6;
        let constant = T::of(LN_TWO_PI) * of_count(self.degrees_of_freedom());
        T::zero() - (constant + self.covariance.log_determinant()) * T::of(0.5)
    }

    fn gate(&self) -> Option<(f64, bool)> {
        self.gate
    }

    fn own_share(&self, component: usize) -> T {
        self.pivot(component) / self.variance(component)
    }
}
