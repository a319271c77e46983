"""Writes ready_fits.json: statsmodels' fits of the bundled series, and of a simulated panel."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import statsmodels
from scipy.optimize import minimize
from statsmodels.stats.diagnostic import het_breuschpagan
from statsmodels.stats.stattools import jarque_bera
from statsmodels.tools.numdiff import approx_hess3
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

from time_series import DAM, GAPPY, exact

HERE = Path(__file__).parent
AIRLINE = np.loadtxt(HERE / "../../examples/data/airline.csv", skiprows=1)
GDP = np.loadtxt(HERE / "../../examples/data/gdp.csv", skiprows=1)


def polished(model: Any, start: Any = None) -> Any:
    """The results at the maximum of the model's likelihood, since statsmodels stops early."""
    own = exact(model).fit(start, disp=False, maxiter=2000, return_params=True)
    free = model.untransform_params(own)
    for method, options in [("BFGS", {}), ("Nelder-Mead", {"xatol": 1e-8, "fatol": 1e-11})]:
        free = minimize(
            lambda it: -model.loglike(it, transformed=False), free, method=method, options=options
        ).x
    return model.smooth(model.transform_params(free))


def covariance(fit: Any) -> Any:
    """The inverse of the observed information, by differences of the likelihood."""
    curvature = approx_hess3(fit.params, fit.model.loglike, epsilon=2e-4 * abs(fit.params))
    return np.linalg.inv(-curvature)


def scores(fit: Any) -> dict[str, Any]:
    return {"values": fit.params, "scores": [fit.llf, fit.aic, fit.bic]}


def ahead(fit: Any, steps: int, **future: Any) -> Any:
    forecast = fit.get_forecast(steps, **future)
    return np.column_stack([forecast.predicted_mean, forecast.se_mean])


def airline() -> dict[str, Any]:
    orders = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 12)}
    fit = polished(SARIMAX(AIRLINE, simple_differencing=True, **orders))
    whole = exact(SARIMAX(AIRLINE, use_exact_diffuse=True, **orders)).filter(fit.params)
    residuals = fit.standardized_forecasts_error[0]
    steps = np.vander(np.arange(len(residuals)), 2)
    return scores(fit) | {
        "covariance": covariance(fit),
        "forecast": ahead(whole, 24),
        "residuals": residuals,
        "normality": jarque_bera(residuals)[:2],
        "constant_variance": het_breuschpagan(residuals, steps)[:2],
    }


def nile_with_gaps() -> dict[str, Any]:
    """ARIMA(2,1,0) errors about the dam. The first reading, at step 1, is spent on the start."""
    fit = polished(SARIMAX(GAPPY, DAM, order=(2, 1, 0), use_exact_diffuse=True))
    return {
        "values": fit.params,
        "log": fit.llf_obs[2:].sum(),
        "covariance": covariance(fit),
        "forecast": ahead(fit, 3, exog=[1.0, 0.0, 1.0]),
    }


def bands(fit: Any, state: int) -> dict[str, Any]:
    both = {
        "filtered": (fit.filtered_state, fit.filtered_state_cov),
        "smoothed": (fit.smoothed_state, fit.smoothed_state_cov),
    }
    return {
        name: np.column_stack([mean[state], np.sqrt(spread[state, state])])[20::20]
        for name, (mean, spread) in both.items()
    }


def gdp() -> dict[str, Any]:
    """A smooth trend and a stationary cycle. The best noise is none, so it is left out."""
    cycle = {"cycle": True, "stochastic_cycle": True, "damped_cycle": True}
    trend = {"level": True, "trend": True, "stochastic_trend": True}
    model = UnobservedComponents(GDP, use_exact_diffuse=True, **trend, **cycle)
    start = Initialization(4)
    start.set((0, 2), "diffuse")
    start.set((2, 4), "stationary")
    model.ssm.initialize(start)
    fit = polished(model, [0.003, 0.5, 0.22, 0.94])
    parts = {"trend": bands(fit, 0), "trend slope": bands(fit, 1), "cycle": bands(fit, 2)}
    return scores(fit) | {"components": parts, "forecast": ahead(fit, 8)}


def seasons() -> dict[str, Any]:
    """A level, a dummy season and noise about a straight line, whose slope is a parameter."""
    steps = np.arange(144.0)
    model = UnobservedComponents(AIRLINE, "llevel", seasonal=12, exog=steps, use_exact_diffuse=True)
    fit = polished(model, [1e-4, 1e-3, 1e-4, 0.01])
    parts = {"level": bands(fit, 0), "season": bands(fit, 1)}
    return scores(fit) | {"covariance": covariance(fit), "components": parts}


def panel() -> dict[str, Any]:
    """Six series on two factors, which start late, end early and have gaps."""
    random = np.random.default_rng(3)
    factors, errors, rows = np.zeros(2), np.zeros(6), []
    loadings = np.array([[1, 0], [0.3, 1], [1, 0.8], [-0.7, 0.9], [0.9, -0.5], [0.4, 1.1]])
    for _ in range(100):
        factors = np.array([[0.7, 0.2], [-0.1, 0.4]]) @ factors + random.normal(size=2)
        errors = np.array([0.5, -0.3, 0, 0.6, 0.2, -0.5]) * errors + 0.7 * random.normal(size=6)
        rows.append((loadings @ factors + errors) * [1, 10, 1, 1, 0.1, 1] + 5)
    table = np.round(rows, 4)
    table[:15, 1] = table[-2:, 2] = table[[30, 31, 60], 3] = table[-1, 3] = np.nan
    means = np.nanmean(table, axis=0)
    fit = polished(DynamicFactor(table - means, k_factors=2, factor_order=1, error_order=1))
    forecast = fit.get_forecast(2)
    return {
        "series": [[None if np.isnan(it) else it for it in column] for column in table.T],
        "log": fit.llf,
        "edge": fit.smoother_results.smoothed_forecasts[2, -1] + means[2],
        "forecast": np.column_stack([forecast.predicted_mean[1] + means, forecast.se_mean[1]]),
    }


def main() -> None:
    results: dict[str, Any] = {"statsmodels": statsmodels.__version__}
    results |= {it.__name__: it() for it in (airline, nile_with_gaps, gdp, seasons, panel)}
    text = json.dumps(results, default=lambda array: array.tolist())
    (HERE / "ready_fits.json").write_text(text + "\n")


if __name__ == "__main__":
    main()
