//! Covariance intersection. See Julier and Uhlmann, *A non-divergent estimation algorithm in the
//! presence of unknown correlations*.

use kalmanac_math::evidence::PivotedQr;
use kalmanac_math::kernel::{self, Shared, plain};
use kalmanac_math::pool::{self, Scratch};
use kalmanac_math::{Float, Matrix, Size, Vector};
use nalgebra::{Dim, U1};

use super::certain::{by_uncertainty, check_agreement, uncertain, uncertain_rows};
use super::fuse;
use crate::belief::{Belief, BeliefParts, Form, WorkingRoot};
use crate::check;
use crate::error::Error;
use crate::model::Observation;
use crate::space::{Angles, Space, check_layout, coordinates, transport};
use crate::tolerance::SETTLED_WEIGHT;

impl<T: Float, X: Space, F: Form> Belief<T, X, F> {
    /// Fuses two estimates of one state whose errors are correlated in an unknown way, by
    /// covariance intersection: `P⁻¹ = ω A⁻¹ + (1 - ω) B⁻¹`. `A` is the covariance of this belief,
    /// and `B` that of `other`. If both are consistent, so is the result.
    ///
    /// Also returns `ω`, the weight of this belief. It is chosen to minimise `det P`, so it does
    /// not depend on units. If one belief is narrower in every direction, the result is that
    /// belief. Either covariance may be singular. On a curved space the result is the mode of the
    /// weighted product of the densities, with the covariance from its curvature there.
    ///
    /// ```
    /// use kalmanac_core::prelude::*;
    ///
    /// let here = Gaussian::new(vector![0.0, 0.0], matrix![1.0, 0.0; 0.0, 4.0])?;
    /// let there = Gaussian::new(vector![1.0, 1.0], matrix![4.0, 0.0; 0.0, 1.0])?;
    /// let (both, weight) = here.intersection(&there)?;
    /// assert_eq!((format!("{both:.2}").as_str(), weight), ("[0.20 ± 1.26, 0.80 ± 1.26]", 0.5));
    /// # Ok::<(), Error>(())
    /// ```
    ///
    /// # Errors
    /// If the sizes differ or one has no finite covariance; [`Error::Contradiction`] if both are
    /// certain of something, and differ on it.
    pub fn intersection(&self, other: &Self) -> Result<(Self, T), Error> {
        let pair = Pair::new(self, other, None)?;
        let weight = pair.best_weight();
        let fused = pair.fused(weight)?;
        if X::FLAT || weight.is_zero() || weight.is_one() {
            return Ok((fused, weight));
        }
        // The determinant that matters is the one where the result lies.
        let weight = Pair::new(self, other, Some(&fused.mean))?.best_weight();
        Ok((pair.fused(weight)?, weight))
    }

    /// Fuses two estimates by covariance intersection, with a given `weight` from 0 to 1 for this
    /// belief.
    ///
    /// # Errors
    /// As [`intersection`](Self::intersection), or if the weight is out of range.
    pub fn intersection_at(&self, other: &Self, weight: T) -> Result<Self, Error> {
        let is_share = T::zero() <= weight && weight <= T::one();
        check::range("the weight", weight.to_f64(), is_share, "from 0 to 1")?;
        Pair::new(self, other, None)?.fused(weight)
    }
}

/// Two beliefs, in the tangent space at one point.
struct Pair<'a, T: Float, X: Space, F: Form> {
    beliefs: [&'a Belief<T, X, F>; 2],
    roots: [Scratch<T, X::Dim, X::Dim>; 2],
    angles: Angles<X::Dim>,
    /// From the first mean to the second.
    gap: Scratch<T, X::Dim>,
    /// The components that are not certain in both.
    open: PivotedQr<T, X::Dim>,
}

impl<'a, T: Float, X: Space, F: Form> Pair<'a, T, X, F> {
    /// They are compared at `centre`, or else halfway between them, which favours neither.
    fn new(
        a: &'a Belief<T, X, F>,
        b: &'a Belief<T, X, F>,
        centre: Option<&X::Point<T>>,
    ) -> Result<Self, Error> {
        check_layout::<T, X>("the other belief", a.mean(), b.mean())?;
        let angles = Angles::of(a.size(), |i| a.angles.is_marked(i) || b.angles.is_marked(i));
        let mut gap = angles.minus::<T, X>(&b.mean, &a.mean);
        check::finite("the gap between the means", gap.as_slice())?;
        let mut roots = [a.basis(Shared)?, b.basis(Shared)?];
        if !X::FLAT {
            let half = kernel::scale_columns(Shared, &gap, |_| T::of(0.5));
            let halfway = angles.plus::<T, X>(&a.mean, half.as_slice());
            let [from_a, from_b] = [(a, 0), (b, 1)].map(|(belief, i)| {
                let step = angles.minus::<T, X>(centre.unwrap_or(&halfway), &belief.mean);
                let onward = transport::<T, X>(&belief.mean, step.as_slice());
                roots[i] = kernel::triangular(kernel::product(Shared, &onward, plain(&roots[i])));
                kernel::product(Shared, &onward, plain(&step))
            });
            gap = pool::tabulate(a.size(), U1, |i, _| {
                kernel::difference_or_zero(from_a[i], from_b[i])
            });
        }
        let mut sum = roots[0].clone();
        kernel::qr_update(Shared, &mut sum, roots[1].clone());
        let scales = kernel::row_squares(&sum);
        check::finite("the sum of the variances", scales.as_slice())?;
        let open = by_uncertainty(sum, (&scales, &pool::zeros(a.size(), U1)), !F::FACTORED);
        let pair = Self { beliefs: [a, b], roots, angles, gap, open };
        pair.check_agreement(&scales)?;
        Ok(pair)
    }

    /// Requires that the means agree in each direction where neither belief has any variance.
    fn check_agreement(&self, scales: &Vector<T, X::Dim>) -> Result<(), Error> {
        let (PivotedQr { sorted, order, rank, .. }, mut misses) = (&self.open, self.gap.clone());
        let [here, there] = self.beliefs.map(|belief| coordinates::<T, X>(&belief.mean));
        let mut sizes =
            pool::tabulate(here.shape_generic().0, U1, |i, _| here[i].abs() + there[i].abs());
        for (j, &open) in order.iter().enumerate().take(*rank) {
            for &later in order.iter().skip(j + 1) {
                let ratio = sorted.root[(later, j)] / sorted.root[(open, j)];
                misses[later] = misses[later] - ratio * misses[open];
                sizes[later] = sizes[later] + ratio.abs() * sizes[open];
            }
        }
        check_agreement(&self.open, &misses, (scales, &sizes))
    }

    /// `det P = det A det B / det M` with `M = ω B + (1 - ω) A`, and `ln det M` is concave. So its
    /// slope, `tr M⁻¹ (B - A)`, is bisected.
    fn best_weight(&self) -> T {
        let size = self.gap.shape_generic().0;
        let [a, b] = self.roots.each_ref().map(|root| uncertain_rows(&self.open, root));
        let slope = |weight: f64| {
            let mut root = pool::diagonal(size, |i| T::of(f64::from(i >= self.open.rank)));
            kernel::qr_update(Shared, &mut root, scaled(&a, T::of(1.0 - weight).sqrt()));
            kernel::qr_update(Shared, &mut root, scaled(&b, T::of(weight).sqrt()));
            let mixed = kernel::as_ldl(Shared, &root);
            let [of_a, of_b] = [&a, &b].map(|root| {
                let column = |j: usize| pool::tabulate(size, U1, |i, _| root[(i, j)]);
                (0..size.value()).map(|j| mixed.distance_squared(&column(j)).to_f64()).sum::<f64>()
            });
            kernel::difference_or_zero(T::of(of_b), T::of(of_a)).to_f64()
        };
        let edge = libm::sqrt(T::EPSILON);
        let (mut low, mut high) = match slope(0.5) {
            0.0 => return T::of(0.5),
            rises if rises > 0.0 && slope(1.0 - edge) >= 0.0 => return T::one(),
            falls if falls < 0.0 && slope(edge) <= 0.0 => return T::zero(),
            _ => (edge, 1.0 - edge),
        };
        while high - low > SETTLED_WEIGHT * T::EPSILON {
            let middle = low.midpoint(high);
            (low, high) = if slope(middle) > 0.0 { (middle, high) } else { (low, middle) };
        }
        T::of(low.midpoint(high))
    }

    /// The update of the first, widened by `1 / ω`, on the second, widened by `1 / (1 - ω)`.
    fn fused(&self, weight: T) -> Result<Belief<T, X, F>, Error> {
        if weight.is_zero() || weight.is_one() {
            let mut whole = self.beliefs[usize::from(weight.is_zero())].clone();
            whole.angles = self.angles.clone();
            whole.angles.normalize::<T, X>(&mut whole.mean.0);
            return Ok(whole);
        }
        let (size, open) = (self.gap.shape_generic().0, &self.open);
        let [a, b] = self.beliefs;
        let root = scaled(&a.basis(Shared)?.0, weight.sqrt().recip());
        let mut fused =
            Belief::<T, X, WorkingRoot>::from_parts(a.mean.clone(), root, self.angles.clone());
        let other = scaled(&b.basis(Shared)?.0, (T::one() - weight).sqrt().recip());
        let picks = uncertain_rows(open, &pool::diagonal(size, |_| T::one()).0);
        let zero = Observation { value: pool::zeros(size, U1), observed: Some(uncertain(open)) };
        fuse(
            &mut fused,
            (&picks, &b.mean),
            kernel::triangular(uncertain_rows(open, &other)),
            &zero,
        )?;
        fused.convert()
    }
}

fn scaled<T: Float, N: Size>(root: &Matrix<T, N, N>, by: T) -> Scratch<T, N, N> {
    kernel::scale_columns(Shared, root, |_| by)
}
