//! The likelihood of a sum of components, with the coefficients of its regressors profiled out.
//!
//! For any parameters `θ`, generalised least squares gives the best coefficients `β(θ)`, so the
//! search runs over `θ` alone. The likelihood's gradient with respect to `β` is zero there, so that
//! with respect to `θ` is the one for the series less `X β`, with `β` held. The covariance of all
//! the estimates has two parts: `β` varies with `θ` through its derivative, and about that by the
//! covariance of least squares.

use std::sync::{Mutex, PoisonError};

use kalmanac_core::backend::Observation;
use kalmanac_core::nalgebra::{DMatrix, DVector, Dyn};
use kalmanac_core::{Error, Float, Iterations};
use kalmanac_fit::backend::{Coefficients, FitParts, Regression, likelihood};
use kalmanac_fit::{Family, Fit, Likelihood, MaximumLikelihood, Parameter};
use kalmanac_math::evidence::{InformationArray, PivotedQr};
use kalmanac_math::kernel;
use kalmanac_math::pool::{Pooled, tabulate};
use kalmanac_math::tolerance::DIVISIBLE;

use crate::component::{Component, Kind, shared_out, sum};
use crate::origins::Origins;
use crate::regressors::{Regressor, Values};
use crate::state_space::StateSpace;
use crate::tolerance::{REPEATED_REGRESSOR, REPORTING_STEP};

/// A series, and the components and regressors that are to explain it.
pub struct Profile<'a> {
    components: &'a [Component],
    readings: Vec<Option<f64>>,
    /// A row for each regressor that is kept, and a column for each step.
    regressors: DMatrix<f64>,
    /// Which of all the regressors those are. Each of the others repeats what comes before it.
    kept: Vec<usize>,
    /// The origins that were subtracted from the regressors and the readings.
    origins: Origins,
    /// The last least squares and its parameters, which the passes of a gradient share.
    last: Mutex<Option<(Vec<f64>, LeastSquares)>>,
}

/// The best coefficients for some parameters.
#[derive(Clone, Default)]
struct LeastSquares {
    coefficients: DVector<f64>,
    /// A root of their covariance.
    root: DMatrix<f64>,
    /// The likelihood there, unless some states start unknown.
    likelihood: Option<Likelihood<f64>>,
}

/// What the readings say of the unknown states, and then of the coefficients.
struct Evidence {
    all: Coefficients<f64>,
    unknown: usize,
}

impl Evidence {
    /// Factors the `evidence` on the unknown states and some coefficients, to find its rank. The
    /// states are all in the series' unit, so one with far less weight than another has only
    /// rounding error for evidence.
    fn split(&self, evidence: &InformationArray<f64, Dyn>, share: f64) -> PivotedQr<f64, Dyn> {
        let mut weights = evidence.weights();
        let most = weights.iter().take(self.unknown).fold(0.0, |most, &it| f64::max(most, it));
        weights.rows_mut(0, self.unknown).fill(most);
        evidence.split_beside(weights, share)
    }

    /// How many directions it determines of the states and of these `coefficients`.
    fn rank(&self, coefficients: &[usize]) -> usize {
        let rows = (0..self.unknown).chain(coefficients.iter().map(|k| self.unknown + k));
        let root = self.all.evidence.root.select_rows(&Vec::from_iter(rows));
        if root.is_empty() {
            return 0;
        }
        let own = InformationArray::centred(kernel::triangular(Pooled(root)));
        self.split(&own, REPEATED_REGRESSOR).rank
    }
}

impl<'a> Profile<'a> {
    /// Leaves out each of the `regressors` that repeats those before it, or the unknown states.
    /// That does not depend on the parameters, and is judged at `start`.
    pub fn new(
        components: &'a [Component],
        (readings, regressors): (&[Option<f64>], DMatrix<f64>),
        start: &[f64],
    ) -> Result<Self, Error> {
        let far = Origins::of(readings, &regressors);
        let (readings, kept, last) = (readings.to_vec(), Vec::new(), Mutex::new(None));
        let mut profile =
            Self { components, readings, regressors, kept, origins: Origins::default(), last };
        let has_level = components.iter().any(Component::has_unknown_level);
        if let Some(origins) = far.filter(|far| has_level || far.constant.is_some()) {
            origins.subtract(&mut profile.readings, &mut profile.regressors);
            profile.origins = origins;
        }
        if profile.regressors.nrows() > 0 {
            let evidence = profile.evidence(start)?;
            let (states, constant) = (evidence.rank(&[]), profile.origins.constant.map(|it| it.0));
            // The constant regressor absorbs the shift of the origins, so it is kept first.
            let others = (0..profile.regressors.nrows()).filter(|&k| Some(k) != constant);
            for k in constant.into_iter().chain(others) {
                profile.kept.push(k);
                if evidence.rank(&profile.kept) < states + profile.kept.len() {
                    profile.kept.pop();
                }
            }
            profile.kept.sort_unstable();
            profile.regressors = profile.regressors.select_rows(&profile.kept);
        }
        Ok(profile)
    }

    /// The same regression, with other `components`.
    pub fn under(self, components: &'a [Component]) -> Self {
        Self { components, last: Mutex::new(None), ..self }
    }

    /// How many coefficients it fits.
    pub fn coefficients(&self) -> usize {
        self.kept.len()
    }

    fn model<T: Float>(&self, parameters: &[T]) -> Result<StateSpace<T>, Error> {
        let (states, noise) = sum(self.components, parameters)?;
        StateSpace::of(&states, noise, &[])
    }

    fn evidence(&self, parameters: &[f64]) -> Result<Evidence, Error> {
        let (model, count) = (self.model(parameters)?, self.regressors.nrows());
        let mut filter = Regression::new(&model.prior, &model.unknown, count);
        let steps = model.steps(&self.readings).zip(self.regressors.as_slice().chunks(count));
        for (((motion, sensor, reading), regressors), k) in steps.zip(1..) {
            let reading = Observation::new(reading, Dyn(1))?;
            let step =
                filter.predict(motion).and_then(|()| filter.update(sensor, &reading, regressors));
            step.map_err(|error| error.at_step(k))?;
        }
        Ok(Evidence { all: filter.coefficients, unknown: model.unknown.len() })
    }

    fn least_squares(&self, parameters: &[f64]) -> Result<LeastSquares, Error> {
        if self.kept.is_empty() {
            return Ok(LeastSquares::default());
        }
        let mut last = self.last.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, known)) = last.as_ref().filter(|(at, _)| at == parameters) {
            return Ok(known.clone());
        }
        let (evidence, count) = (self.evidence(parameters)?, self.kept.len());
        let split = evidence.split(&evidence.all.evidence, DIVISIBLE.get());
        let best = LeastSquares {
            coefficients: split.solution().rows(evidence.unknown, count).into_owned(),
            root: split.root().rows(evidence.unknown, count).into_owned(),
            likelihood: (evidence.unknown == 0 && split.is_full())
                .then_some(evidence.all.likelihood),
        };
        Ok(last.insert((parameters.to_vec(), best)).1.clone())
    }

    /// The series less its best regression at these `parameters`.
    pub fn unexplained(&self, parameters: &[f64]) -> Result<Vec<Option<f64>>, Error> {
        Ok(less(&self.readings, &self.regressors, &self.least_squares(parameters)?.coefficients))
    }

    /// The highest of the maxima that the `starts` lead to.
    pub fn climb(
        &self,
        starts: impl IntoIterator<Item = Vec<Parameter>>,
        settings: Option<Iterations>,
    ) -> Result<(Vec<Parameter>, Fit), Error> {
        let climb = |start: Vec<Parameter>| {
            let mut search = MaximumLikelihood::new(start.clone());
            if let Some(settings) = settings {
                search = search.with_iterations(settings);
            }
            Ok((start, search.fit(self, [&()])?))
        };
        let better = |a: Result<(_, Fit), Error>, b: Result<(_, Fit), Error>| match (&a, &b) {
            (Ok(first), Ok(second)) if second.1.log_likelihood() > first.1.log_likelihood() => b,
            (Err(_), Ok(_)) => b,
            _ => a,
        };
        let none = Error::Unsupported {
            reason: "no start makes a model; try a simpler model",
            index: None,
        };
        starts.into_iter().map(climb).reduce(better).unwrap_or(Err(none))
    }

    /// The coefficients, and then the parameters, as users know them. With them comes the root of
    /// the coefficients' covariance given the parameters.
    fn reported(&self, parameters: &[f64]) -> Result<(DVector<f64>, DMatrix<f64>), Error> {
        let LeastSquares { mut coefficients, mut root, .. } = self.least_squares(parameters)?;
        self.origins.restore(&self.kept, &mut coefficients, &mut root);
        let mut values = coefficients.as_slice().to_vec();
        for (component, own) in shared_out(self.components, parameters) {
            match component.kind {
                Kind::Arima(orders) => values.extend(orders.reported(own)),
                _ => values.extend(own),
            }
        }
        Ok((values.into(), root))
    }

    /// The `fit` of these `parameters`, in the values that are [reported](Self::reported). Of the
    /// `regressors`, one that was not kept is fixed at zero.
    pub fn restated(
        &self,
        (parameters, fit): &(Vec<Parameter>, Fit),
        regressors: &[Regressor],
        likelihood: Likelihood<f64>,
    ) -> Result<Fit, Error> {
        let (at, root) = (DVector::from_row_slice(fit.values()), fit.parts().0);
        let (values, own) = self.reported(fit.values())?;
        let mut spread = DMatrix::zeros(values.len(), root.ncols() + own.ncols());
        spread.view_mut((0, root.ncols()), own.shape()).copy_from(&own);
        for (j, direction) in root.column_iter().enumerate() {
            let slope = |step: f64| {
                let there = self.reported((&at + direction * step).as_slice());
                there.map(|(there, _)| (there - &values) / step)
            };
            // A model may end on one side.
            spread.set_column(j, &slope(REPORTING_STEP).or_else(|_| slope(-REPORTING_STEP))?);
        }

        // Each row of the table, and its place among the values.
        let mut rows = Vec::new();
        for (k, Regressor { name, values }) in regressors.iter().enumerate() {
            match self.kept.binary_search(&k) {
                Ok(place) => rows.push((Parameter::free(name, 0.0), Some(place))),
                Err(_) if *values == Values::Constant => {}
                Err(_) => rows.push((Parameter::fixed(name, 0.0), None)),
            }
        }
        let listed = shared_out(self.components, parameters).flat_map(|(component, own)| {
            own.iter().enumerate().map(move |(i, parameter)| match component.kind {
                Kind::Arima(_) if i + 1 < own.len() => Parameter::free(parameter.name(), 0.0),
                _ => parameter.clone(),
            })
        });
        rows.extend(listed.zip((self.kept.len()..).map(Some)));
        let values = Vec::from_iter(rows.iter().map(|row| row.1.map_or(0.0, |i| values[i])));
        let entry = |i: usize, j| rows[i].1.map_or(0.0, |place| spread[(place, j)]);
        let root = tabulate(Dyn(rows.len()), Dyn(spread.ncols()), entry).0.clone();
        let parameters = rows.into_iter().map(|row| row.0).collect();
        Ok(Fit::from_parts(parameters, (values, root), likelihood, fit.convergence()))
    }
}

impl Family for Profile<'_> {
    type Series = ();

    fn likelihood<T: Float>(&self, parameters: &[T], (): &()) -> Result<Likelihood<T>, Error> {
        let best = self.least_squares(&Vec::from_iter(parameters.iter().map(|it| it.to_f64())))?;
        if let Some(known) = best.likelihood.filter(|_| T::NATIVE) {
            return Ok(likelihood(T::of(known.log()), known.readings()));
        }
        let (model, rest) =
            (self.model(parameters)?, less(&self.readings, &self.regressors, &best.coefficients));
        Likelihood::diffuse(model.start()?, model.steps(&rest))
    }
}

/// The `readings` less the regression with these `coefficients`.
pub fn less(
    readings: &[Option<f64>],
    regressors: &DMatrix<f64>,
    coefficients: &DVector<f64>,
) -> Vec<Option<f64>> {
    let explained = regressors.tr_mul(coefficients);
    readings.iter().zip(&explained).map(|(reading, known)| Some((*reading)? - known)).collect()
}
