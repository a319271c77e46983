//! Linearises each model of a series, by its Jacobian or by regression on sample points.

use alloc::vec::Vec;

use kalmanac_core::backend::{
    Angles, BeliefParts, IntegrandParts, Linearization, Observation, Remainder, by_start,
    check_finite, check_output, clear_unread, coordinates, evaluate, motion_integrand,
    sensor_integrand, transport,
};
use kalmanac_core::nalgebra::{DMatrix, DVector, Dim};
use kalmanac_core::{
    Belief, DimOf, Error, Float, Form, Function, GaussianFilter, Moments, Motion, Noise, PointOf,
    Sensor, Space,
};
use kalmanac_math::kernel::{self, Mask, Shared};
use kalmanac_math::pool::{self, Pooled, column, dynamic};

use super::line::{Equation, Line};

/// A series, and the filter that fits its models.
pub struct Models<'a, T: Float, X: Space, F: Form, A, G: Function<T>, H: Function<T>> {
    pub filter: &'a A,
    pub prior: Belief<T, X, F>,
    pub steps: Vec<(&'a Motion<T, G>, &'a Sensor<T, H>, Observation<T, H::Output>)>,
}

impl<T: Float, X: Space, F: Form, A, G, H> Models<'_, T, X, F, A, G, H>
where
    A: GaussianFilter<T, G> + GaussianFilter<T, H>,
    G: Function<T, Input = X, Output = X>,
    H: Function<T, Input = X>,
{
    /// The equations in the order of time, each with the number of noises inside it.
    pub fn equations(&self) -> impl Iterator<Item = (Equation, usize)> {
        let of_steps = self.steps.iter().zip(1..).flat_map(|((motion, sensor, reading), k)| {
            let read = (Equation::Sensor(k), sensor.function().noise_size());
            let moved = (Equation::Motion(k), motion.function().noise_size());
            [moved].into_iter().chain((!reading.is_empty()).then_some(read))
        });
        [(Equation::Prior, 0)].into_iter().chain(of_steps)
    }

    /// How many values were read.
    pub fn readings(&self) -> usize {
        let of_step = |(_, sensor, reading): &(_, &Sensor<T, H>, Observation<T, H::Output>)| {
            (0..sensor.noise().size().value()).filter(|&i| reading.has(i)).count()
        };
        self.steps.iter().map(of_step).sum()
    }

    /// `beliefs`, moved to the trajectory that has no noise at all.
    pub fn without_noise(
        &self,
        beliefs: &[Belief<T, X, F>],
    ) -> Result<Vec<Belief<T, X, F>>, Error> {
        let mut means = alloc::vec![pool::copy(self.prior.mean())];
        for (k, (motion, ..)) in self.steps.iter().enumerate() {
            means.push(evaluate(motion.function(), &means[k], self.prior.size())?);
        }
        let moved = |(belief, mean): (&Belief<T, X, F>, _)| {
            belief.like(mean, pool::copy(belief.uncertainty()))
        };
        Ok(beliefs.iter().zip(means).map(moved).collect())
    }

    /// An equation, fitted about these `states` and standard `noises`. `spread` is the
    /// lower-triangular root of the covariance of its input and its inner noise.
    pub fn line(
        &self,
        equation: Equation,
        states: &[Pooled<X::Point<T>>],
        noises: &[T],
        spread: &DMatrix<T>,
    ) -> Result<Line<T>, Error> {
        let (size, angles) = (self.prior.size(), self.prior.angles());
        let matrix = pool::tabulate(size, size, |i, j| spread[(i, j)]);
        let root = F::store(Remainder { matrix, factored: true })?;
        let belief: Belief<T, X, F> = self.prior.like(states[equation.input()].clone(), root);
        let about = About { belief: &belief, noises, spread };
        Ok(match equation {
            Equation::Prior => {
                Fit::of_prior(&self.prior).line(equation, &belief, &states[0], angles, |_| true)
            }
            Equation::Motion(k) => {
                let motion = self.steps[k - 1].0;
                let mut room = None;
                let integrand = motion_integrand(Shared, self.filter, &belief, motion, &mut room)?;
                let moments = self.filter.moments(&integrand)?;
                let fit = about.fit(
                    &moments,
                    motion.function(),
                    integrand.noise(),
                    (angles, Mask::Required),
                )?;
                fit.line(equation, &belief, &states[k], angles, |_| true)
            }
            Equation::Sensor(k) => {
                let (_, sensor, reading) = &self.steps[k - 1];
                let read = reading.mask();
                let integrand = sensor_integrand(Shared, &belief, sensor)?.observing_again(read);
                let (moments, angles) = (self.filter.moments(&integrand)?, integrand.angles());
                let fit = about.fit(&moments, sensor.function(), sensor.noise(), (angles, read))?;
                fit.line(equation, &belief, &reading.value, angles, |i| reading.has(i))
            }
        })
    }
}

/// A model near a point: `value + by_state δ + by_inner Δu + added v`, for standard `u` and `v`.
struct Fit<T: Float, Y: Space> {
    value: Pooled<Y::Point<T>>,
    by_state: DMatrix<T>,
    by_inner: DMatrix<T>,
    added: DMatrix<T>,
    sampled: bool,
}

impl<T: Float, Y: Space> Fit<T, Y> {
    fn of_prior<F: Form>(prior: &Belief<T, Y, F>) -> Self {
        let n = prior.size().value();
        Self {
            value: pool::copy(prior.mean()),
            by_state: DMatrix::zeros(n, n),
            by_inner: DMatrix::zeros(n, 0),
            // A prior with no covariance still counts in each solution, but not in the merit.
            added: prior.factor().map_or_else(|_| DMatrix::zeros(n, n), |root| dynamic(&root)),
            sampled: false,
        }
    }

    /// The equation `output ⊖ model = added v`, over the components that it `has`.
    fn line<X: Space, F: Form>(
        self,
        equation: Equation,
        input: &Belief<T, X, F>,
        output: &Y::Point<T>,
        angles: &Angles<Y::Dim>,
        has: impl Fn(usize) -> bool,
    ) -> Line<T> {
        let (m, inner) = self.by_inner.shape();
        let kept = DVector::from_fn(m, |i, _| if has(i) { T::one() } else { T::zero() });
        let gap = column(&angles.minus::<T, Y>(output, &self.value)).component_mul(&kept);
        let mut carry = DMatrix::from_diagonal(&kept);
        let mut through = carry.clone();
        if !Y::FLAT {
            // The output is `value ⊕ gap`, and changes with each of those.
            carry *= dynamic(&transport::<T, Y>(&self.value, gap.as_slice()));
            through *= dynamic(&by_start::<T, Y>(&self.value, gap.as_slice()));
        }

        let slope = &through * self.by_state;
        let mut noise = (through * self.by_inner).resize_horizontally(inner + m, T::zero());
        noise.columns_mut(inner, m).copy_from(&(&carry * self.added));
        let magnitude = magnitudes::<T, Y>(output) + slope.abs() * magnitudes::<T, X>(input.mean());
        Line { equation, slope, noise, inner, gap, carry, magnitude, sampled: self.sampled }
    }
}

/// How far each coordinate of a point is from zero.
pub fn magnitudes<T: Float, X: Space>(point: &X::Point<T>) -> DVector<T> {
    column(&coordinates::<T, X>(point)).abs()
}

/// Where a model is fitted.
struct About<'a, T: Float, X: Space, F: Form> {
    belief: &'a Belief<T, X, F>,
    noises: &'a [T],
    spread: &'a DMatrix<T>,
}

impl<T: Float, X: Space, F: Form> About<'_, T, X, F> {
    /// Linearises the model. With additive noise, that is the filter's own `moments`. Those take
    /// any non-additive noise at its prior, so such a model is linearised again about the
    /// smoother's estimate of that noise.
    fn fit<G: Function<T, Input = X>>(
        &self,
        moments: &impl Moments<T, G>,
        function: &G,
        noise: &Noise<T, DimOf<G::Output>>,
        (angles, read): (&Angles<DimOf<G::Output>>, Mask<'_>),
    ) -> Result<Fit<T, G::Output>, Error> {
        let (size, inner) = (noise.size(), function.noise_size());
        let (sampled, mut by_inner) =
            (moments.joint(None).slope.basis().is_some(), DMatrix::zeros(size.value(), inner));
        let line = if inner == 0 {
            Linearization::of_read(moments, read)?
        } else if !sampled
            && let Some(tangent) = function.linearize_noisy(
                self.belief.mean(),
                |k| self.noises[k],
                (size, read),
                |i, j, slope| by_inner[(i, j)] = slope,
            )?
        {
            Linearization::of_read::<G>(&tangent, read)?
        } else {
            return self.central_differences(function, noise, (angles, read));
        };
        let added = dynamic(&line.with_noise(Some(noise)).unexplained_root(Shared));
        Ok(Fit { by_state: dynamic(&line.jacobian), value: line.mean, by_inner, added, sampled })
    }

    /// The regression on the points `√3` either way along each column of the spread `L`. It
    /// matches a Gaussian's fourth moment along each, whatever their number:
    ///
    /// ```text
    /// Zⱼ = (yⱼ₊ - yⱼ₋) / 2√3        Dⱼ = (yⱼ₊ + yⱼ₋ - 2 y₀) / 6
    /// value = y₀ + Σ Dⱼ        slope = Z L⁻¹        unexplained = 2 Σ Dⱼ Dⱼᵀ
    /// ```
    fn central_differences<G: Function<T, Input = X>>(
        &self,
        function: &G,
        noise: &Noise<T, DimOf<G::Output>>,
        (angles, read): (&Angles<DimOf<G::Output>>, Mask<'_>),
    ) -> Result<Fit<T, G::Output>, Error> {
        let (n, count, reach) =
            (self.belief.size().value(), self.spread.ncols(), T::of(3.0).sqrt());
        let value_at = |offset: DVector<T>| -> Result<Pooled<PointOf<T, G::Output>>, Error> {
            let x = Angles::NONE.plus::<T, X>(self.belief.mean(), &offset.as_slice()[..n]);
            let mut y = Pooled(G::Output::origin(noise.size()));
            function.apply_noisy(&x, |i| self.noises[i] + offset[n + i], &mut y.0);
            check_output::<T, G::Output>(&y, noise.size())?;
            clear_unread::<T, G::Output>(&mut y.0, read);
            check_finite::<T, G::Output>("the model's output at a sample point", &y)?;
            Ok(y)
        };
        let centre = value_at(DVector::zeros(count))?;
        let mut slopes = DMatrix::zeros(noise.size().value(), count);
        let mut bends = slopes.clone();
        for (j, axis) in self.spread.column_iter().enumerate() {
            let along = |by| {
                value_at(axis * by).map(|y| column(&angles.minus::<T, G::Output>(&y, &centre)))
            };
            let (ahead, behind) = (along(reach)?, along(-reach)?);
            slopes.set_column(j, &((&ahead - &behind) / (reach + reach)));
            bends.set_column(j, &((ahead + behind) / T::of(6.0)));
        }

        let slope = kernel::divide_by_root(&slopes, self.spread);
        let mut added = dynamic(&noise.factor());
        kernel::qr_update(Shared, &mut added, Pooled(&bends * T::of(2.0).sqrt()));
        Ok(Fit {
            value: angles.plus::<T, G::Output>(&centre, bends.column_sum().as_slice()),
            by_state: slope.columns(0, n).into(),
            by_inner: slope.columns(n, count - n).into(),
            added,
            sampled: true,
        })
    }
}
