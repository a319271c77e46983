//! The linearisation of one equation of the trajectory: the prior, a motion or a sensor.

use kalmanac_core::Float;
use kalmanac_core::nalgebra::{DMatrix, DVector};
use kalmanac_math::kernel::{self, Shared};
use kalmanac_math::pool::Pooled;

/// An equation, by the `k` of the state `x_k` that it leads to or reads.
#[derive(Clone, Copy)]
pub enum Equation {
    Prior,
    Motion(usize),
    Sensor(usize),
}

impl Equation {
    /// The step that it belongs to.
    pub fn step(self) -> usize {
        match self {
            Self::Prior => 0,
            Self::Motion(k) | Self::Sensor(k) => k,
        }
    }

    /// The state that its model takes. The prior counts as a model of `x₀` with no slope.
    pub fn input(self) -> usize {
        if let Self::Motion(k) = self { k - 1 } else { self.step() }
    }

    /// The state that it gives, if it does not give a reading.
    pub fn output(self) -> Option<usize> {
        if let Self::Sensor(_) = self { None } else { Some(self.step()) }
    }
}

/// A linearised equation, `δ' = A δ + N z - c`, for changes `δ` and `δ'` to its input and output. A
/// reading does not change, so its `δ'` is zero. `c` is the [`misfit`](Self::misfit).
pub struct Line<T: Float> {
    pub equation: Equation,
    /// `A`.
    pub slope: DMatrix<T>,
    /// `N`: a column for each non-additive noise, then a square root of the additive noise.
    pub noise: DMatrix<T>,
    /// The number of non-additive noises, which enter inside the model.
    pub inner: usize,
    /// The output minus the model's value.
    pub gap: DVector<T>,
    /// Transports a tangent vector from the model's value to the output, and drops the components
    /// that are missing.
    pub carry: DMatrix<T>,
    /// The size of the numbers that the gap is a difference of.
    pub magnitude: DVector<T>,
    /// Whether it is a regression on sample points, and not a tangent.
    pub sampled: bool,
}

impl<T: Float> Line<T> {
    /// `c`, at a point where the model leaves this `gap` with these standard `noises`.
    pub fn misfit(&self, gap: &DVector<T>, noises: &DVector<T>) -> DVector<T> {
        &self.carry * gap + self.noise.columns(0, self.inner) * noises.rows(0, self.inner)
    }

    /// Reweights for a robust loss: scales each independent component of the additive noise by the
    /// `width` for its standardised error.
    pub fn reweigh(&mut self, width: impl Fn(T) -> T) {
        let m = self.gap.len();
        let mut root = kernel::triangular(Pooled(self.noise.columns(self.inner, m).into_owned()));
        kernel::tidy(&mut root);
        let errors = kernel::as_ldl(Shared, &root).decorrelate(&self.gap);
        let widths = |j: usize| match root[(j, j)] > T::zero() {
            true => width(errors[j] / root[(j, j)]),
            false => T::one(),
        };
        self.noise
            .columns_mut(self.inner, m)
            .copy_from(&kernel::scale_columns(Shared, &root, widths).0);
    }

    /// `N z = δ' - A δ + c`, and the size of its terms, given the change of each state.
    pub fn disturbance(&self, changes: &[DVector<T>], misfit: &DVector<T>) -> [DVector<T>; 2] {
        let input = &changes[self.equation.input()];
        let (sum, size) =
            (misfit - &self.slope * input, misfit.abs() + self.slope.abs() * input.abs());
        match self.equation.output() {
            Some(k) => [sum + &changes[k], size + changes[k].abs()],
            None => [sum, size],
        }
    }

    /// The gain `Nᵀ (N Nᵀ + E²)⁻¹`, which finds the least `z` that explains a disturbance whose
    /// terms have this `size`.
    ///
    /// `E` is the disturbance's own error, which a noise of almost no variance must not explain.
    /// At `ε^⅓` of the terms, the bias that it causes is `ε^⅔` and no rounding is magnified.
    pub fn gain(&self, size: &DVector<T>) -> DMatrix<T> {
        let noise = &self.noise;
        let [of_terms, of_values] =
            [1.0 / 3.0, 0.75].map(|power| T::of(T::EPSILON).powf(T::of(power)));
        let error = (size + noise.abs().column_sum()) * of_terms + &self.magnitude * of_values;
        let least = T::of(T::MIN_POSITIVE).sqrt();
        let mut root = DMatrix::from_diagonal(&error.map(|error| error.max(least)));
        kernel::qr_update(Shared, &mut root, Pooled(noise.clone()));
        let whiten =
            kernel::divide_by_root(&DMatrix::<T>::identity(root.nrows(), root.nrows()), &root);
        (&whiten.0 * noise).tr_mul(&whiten.0)
    }
}
