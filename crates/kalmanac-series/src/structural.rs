//! A series as a sum of named components.

use kalmanac_core::backend::check;
use kalmanac_core::nalgebra::Dyn;
use kalmanac_core::{Error, Iterations};
use kalmanac_fit::Parameter;
use kalmanac_fit::backend::FitParts;

use crate::component::{Component, Kind, Start, sum};
use crate::fitted::{Fitted, SeriesFit, names};
use crate::input;
use crate::profile::Profile;
use crate::regressors::{self, Regressor, Values};

/// The search starts from this many periods of a cycle, since each may have a maximum of its own.
const CYCLE_STARTS: usize = 4;

/// A structural, or unobserved-components, model to fit by maximum likelihood.
///
/// Levels, trends and seasons start unknown, and the likelihood is the exact diffuse one. The
/// coefficients of regressors are parameters.
///
/// ```
/// use kalmanac_series::{Component, StructuralModel};
///
/// let flow = [11.2, 11.6, 9.6, 12.1, 11.6, 11.6, 8.1, 7.7, 8.4, 8.7, 6.9, 9.4, 8.3, 7.0];
/// let fit = StructuralModel::new([Component::level(), Component::noise()]).fit(&flow)?;
/// let level = &fit.smoothed()?["level"];
/// assert!(level[0].zip(level[13]).is_some_and(|(first, last)| first.mean > last.mean + 3.0));
/// # Ok::<(), kalmanac_core::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct StructuralModel {
    components: Vec<Component>,
    regressors: Vec<Regressor>,
    chosen: Vec<Parameter>,
    settings: Option<Iterations>,
}

impl StructuralModel {
    /// The sum of these components.
    pub fn new(components: impl IntoIterator<Item = Component>) -> Self {
        let components = components.into_iter().collect();
        Self { components, regressors: Vec::new(), chosen: Vec::new(), settings: None }
    }

    /// Adds a regressor, with a value for each step of the series, gaps included.
    #[must_use]
    pub fn with_regressor(mut self, name: &str, values: &[f64]) -> Self {
        self.regressors.push(Regressor::new(name, Values::Given(values.to_vec())));
        self
    }

    /// Sets the start and the range of one of the model's parameters, which is matched by name.
    /// `Parameter::fixed("season variance", 0.0)` gives a season that never changes. The
    /// coefficients of regressors and of an ARMA cannot be set.
    #[must_use]
    pub fn with_parameter(mut self, parameter: Parameter) -> Self {
        self.chosen.push(parameter);
        self
    }

    /// Sets when each search stops, as for [`MaximumLikelihood`](kalmanac_fit::MaximumLikelihood).
    #[must_use]
    pub fn with_iterations(self, settings: Iterations) -> Self {
        Self { settings: Some(settings), ..self }
    }

    /// Fits a `series` of `f64`, or of `Option<f64>` with `None` for a gap. It searches from a few
    /// starting values, and keeps the highest maximum.
    ///
    /// # Errors
    /// If the series is constant, too short or not finite, a regressor has another length or is not
    /// finite, a setting of a component is out of range, or a name comes twice.
    pub fn fit(&self, series: &[impl Copy + Into<Option<f64>>]) -> Result<SeriesFit, Error> {
        self.fit_readings(&input::readings(series)?)
    }

    fn fit_readings(&self, readings: &[Option<f64>]) -> Result<SeriesFit, Error> {
        let Self { components, regressors, settings, .. } = self;
        components.iter().try_for_each(Component::check)?;
        let noises = components.iter().filter(|it| matches!(it.kind, Kind::Noise)).count();
        check::at_most("the number of noise components", noises, 1)?;
        input::distinct(names(components, regressors).iter().map(String::as_str))?;
        let starts = self.starts(input::roughness(readings) / components.len().max(2) as f64)?;
        let (listed, given) = (starts[0].iter(), regressors.iter());
        input::distinct(listed.map(Parameter::name).chain(given.map(|it| it.name.as_str())))?;

        let first = Vec::from_iter(starts[0].iter().map(Parameter::start));
        let profile = Profile::new(components, regressors::trimmed(regressors, readings)?, &first)?;
        let (_, unknown) = sum(components, &first)?.0.prior::<Dyn>()?;
        let free = starts[0].iter().filter(|it| !it.is_fixed()).count();
        input::enough(
            input::count(readings),
            unknown.len() + free + profile.coefficients(),
            "more than the unknown states and the parameters together",
        )?;

        let best = profile.climb(starts, *settings)?;
        let fit = profile.restated(&best, regressors, best.1.parts().1)?;
        let model =
            Fitted::new((components, best.1.values()), (regressors.clone(), &fit), readings)?;
        let names = Vec::from_iter(components.iter().map(|it| it.name.as_str()));
        Ok(SeriesFit::new(format!("Structural model: {}", names.join(" + ")), fit, model))
    }

    /// The parameters at each start, where the noise has this `variance`.
    fn starts(&self, variance: f64) -> Result<Vec<Vec<Parameter>>, Error> {
        let has_cycle = self.components.iter().any(|it| matches!(it.kind, Kind::Cycle { .. }));
        let (count, mut starts) = (if has_cycle { CYCLE_STARTS } else { 1 }, Vec::new());
        for (k, is_quiet) in (0..count).flat_map(|k| [(k, false), (k, true)]) {
            let start = Start { variance, is_quiet, place: (k as f64 + 0.5) / count as f64 };
            let (mut all, mut unused) = (Vec::new(), Vec::from_iter(&self.chosen));
            for component in &self.components {
                let own = component.parameters(start);
                // The coefficients of an ARMA are searched for by their partial autocorrelations.
                let closed =
                    if matches!(component.kind, Kind::Arima(_)) { own.len() - 1 } else { 0 };
                all.extend(own.into_iter().enumerate().map(|(i, parameter)| {
                    let is_named =
                        |it: &mut &Parameter| i >= closed && it.name() == parameter.name();
                    unused.extract_if(.., is_named).last().cloned().unwrap_or(parameter)
                }));
            }
            if let Some(parameter) = unused.first() {
                return Err(input::refused(
                    parameter.name(),
                    "no parameter has this name, or it is the coefficient of a regressor or an \
                     ARMA; set only the other parameters of the components",
                ));
            }
            if !starts.contains(&all) {
                starts.push(all);
            }
        }
        Ok(starts)
    }
}
