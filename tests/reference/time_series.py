"""Writes time_series.json: what statsmodels makes of the bundled Nile series."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import statsmodels
from scipy.optimize import minimize
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

HERE = Path(__file__).parent
NILE = np.loadtxt(HERE / "../../examples/data/nile.csv", delimiter=",", skiprows=1)[:, -1]
GAPPY = np.where(np.isin(np.arange(100), [0, 2, 3, 40, 41, 42, 99]), np.nan, NILE)
DAM = (np.arange(100) >= 28).astype(float)


def exact(model: Any) -> Any:
    """The model without its steady-state shortcut."""
    model.ssm.tolerance = 0.0
    return model


def arima_fit() -> dict[str, Any]:
    """statsmodels' own fit, polished on its likelihood, since it stops early."""
    model = exact(SARIMAX(NILE, order=(1, 1, 1), use_exact_diffuse=True))
    own = model.fit(disp=False).params
    best = minimize(
        lambda share: -model.loglike(share * own),
        np.ones(3),
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-13},
    )
    return {"own": own.tolist(), "values": (best.x * own).tolist(), "log": -best.fun}


def seasonal_with_gaps() -> dict[str, Any]:
    """ARIMA(2,1,1)(1,1,1) of period 4, with a regressor and noise in the reading."""
    model = SARIMAX(
        GAPPY,
        exog=DAM,
        order=(2, 1, 1),
        seasonal_order=(1, 1, 1, 4),
        measurement_error=True,
        mle_regression=False,
        use_exact_diffuse=True,
    )
    result = exact(model).smooth([0.3, -0.2, -0.6, 0.25, -0.7, 3000.0, 15000.0])
    dam = [result.smoothed_state[-1, -1], result.smoothed_state_cov[-1, -1, -1]]
    return {
        "log": result.llf,
        "dam": dam,
        "fitted": result.smoother_results.smoothed_forecasts[0].tolist(),
    }


def disturbances() -> dict[str, Any]:
    """Of the local level. Its state disturbance at one step moves the level of the next."""
    model = UnobservedComponents(GAPPY, "local level", use_exact_diffuse=True)
    result = exact(model).smooth([15099.0, 1469.1])
    return {
        "process": result.smoothed_state_disturbance[0].tolist(),
        "process_variances": result.smoothed_state_disturbance_cov[0, 0].tolist(),
        "sensor": result.smoothed_measurement_disturbance[0].tolist(),
        "sensor_variances": result.smoothed_measurement_disturbance_cov[0, 0].tolist(),
    }


def main() -> None:
    case = {
        "made_by": f"statsmodels {statsmodels.__version__}",
        "nile": NILE.tolist(),
        "gappy": [None if np.isnan(y) else y for y in GAPPY],
        "arima": arima_fit(),
        "seasonal": seasonal_with_gaps(),
        "disturbances": disturbances(),
    }
    lines = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in case.items())
    (HERE / "time_series.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
