"""The Python peers of `ratios`, which starts this script with the name of one.

Standard input has two lines of numbers, and then an empty line for each run. Each
run is answered by a line with its time in seconds and then its result. Set-up is not timed.
"""

import math
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Run = Callable[[], Array]


@dataclass
class Workload:
    """A linear model with a standard normal prior on x_0. Readings are series by step by size."""

    f: Array
    q: Array
    h: Array
    r: Array
    readings: Array

    def first_covariance(self) -> Array:
        """That of x_1, where these peers put their prior."""
        return np.asarray(self.f @ self.f.T + self.q)


def read_workload() -> Workload:
    n, m, series = map(int, sys.stdin.readline().split())
    numbers = np.array(sys.stdin.readline().split(), dtype=np.float64)
    f, q, h, r, readings = np.split(numbers, np.cumsum([n * n, n * n, m * n, m * m]))
    f, q, h, r = (a.reshape(-1, rows).T.copy() for a, rows in ((f, n), (q, n), (h, m), (r, m)))
    return Workload(f, q, h, r, readings.reshape(series, -1, m))


def filterpy_filter(work: Workload) -> Run:
    from filterpy.kalman import KalmanFilter

    m, n = work.h.shape
    peer = KalmanFilter(n, m)
    peer.F, peer.Q, peer.H, peer.R = work.f, work.q, work.h, work.r

    def run() -> Array:
        peer.x, peer.P = np.zeros(n), np.eye(n)
        for reading in work.readings[0]:
            peer.predict()
            peer.update(reading)
        return np.concatenate([peer.x, peer.P.ravel()])

    return run


def statsmodels_smoother(work: Workload) -> Run:
    from statsmodels.tsa.statespace import kalman_smoother

    m, n = work.h.shape
    peer = kalman_smoother.KalmanSmoother(m, n)
    peer.bind(work.readings[0].copy())
    peer["transition"], peer["selection"], peer["state_cov"] = work.f, np.eye(n), work.q
    peer["design"], peer["obs_cov"] = work.h, work.r
    peer.initialize_known(np.zeros(n), work.first_covariance())
    peer.set_smoother_output(kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV)

    def run() -> Array:
        result = peer.smooth()
        return np.concatenate([result.smoothed_state[0], result.smoothed_state_cov[0, 0]])

    return run


def statsmodels_fit(work: Workload) -> Run:
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    peer = UnobservedComponents(work.readings[0, :, 0], "local level", use_exact_diffuse=True)
    start = [work.r[0, 0], work.q[0, 0]]
    return lambda: np.asarray(peer.fit(start, disp=False, return_params=True))


def simdkalman_smoother(work: Workload) -> Run:
    from simdkalman import KalmanFilter

    peer = KalmanFilter(work.f, work.q, work.h, work.r)
    mean, covariance = np.zeros(len(work.f)), work.first_covariance()

    def run() -> Array:
        result = peer.smooth(work.readings, mean, covariance, observations=False)
        return np.concatenate([result.states.mean[:, 0, 0], result.states.cov[:, 0, 0, 0]])

    return run


def numpy_slam() -> Run:
    """The EKF of the `slam` example by blocks, given the rows of its odometry and its sightings."""
    moves, sightings = (
        np.array(sys.stdin.readline().split(), dtype=np.float64).reshape(-1, width)
        for width in (5, 4)
    )
    seen = np.split(sightings[:, 1:], np.searchsorted(sightings[:, 0], moves[1:, 0]))
    slip, blur = np.diag([1e-4, 4e-6, 4e-6]), 0.4 * np.eye(2)

    def run() -> Array:
        mean, cov = np.zeros(3), np.zeros((3, 3))
        for (dx, dy, turn), rows in zip(moves[:, 2:].tolist(), seen, strict=True):
            cos, sin = math.cos(mean[2]), math.sin(mean[2])
            east, north = cos * dx - sin * dy, sin * dx + cos * dy
            by_pose = np.array([[1, 0, -north], [0, 1, east], [0, 0, 1]])
            by_slip = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
            mean[:3] += (east, north, turn)
            cov[:3] = by_pose @ cov[:3]
            cov[:, :3] = cov[:, :3] @ by_pose.T
            cov[:3, :3] += by_slip @ slip @ by_slip.T
            for row in rows:
                cos, sin, at = math.cos(mean[2]), math.sin(mean[2]), 3 + 2 * int(row[0])
                if at == len(mean):
                    east, north = cos * row[1] - sin * row[2], sin * row[1] + cos * row[2]
                    slope = np.array([[1, 0, -north], [0, 1, east]])
                    cross = slope @ cov[:3]
                    cov = np.block([[cov, cross.T], [cross, cross[:, :3] @ slope.T + blur]])
                    mean = np.append(mean, mean[:2] + (east, north))
                    continue
                east, north = mean[at : at + 2] - mean[:2]
                ahead, left = cos * east + sin * north, cos * north - sin * east
                slope = np.array([[-cos, -sin, left, cos, sin], [sin, -cos, -ahead, -sin, cos]])
                used = [0, 1, 2, at, at + 1]
                cross = slope @ cov[used]
                whiten = np.linalg.inv(np.linalg.cholesky(cross[:, used] @ slope.T + blur))
                taken = whiten @ cross
                mean += whiten @ (row[1:] - (ahead, left)) @ taken
                cov -= taken.T @ taken
        return np.concatenate([mean, cov.diagonal()])

    return run


def lorenz_cycle(x: Array) -> Array:
    """A Runge-Kutta step of 0.05 of Lorenz-96, for a state in each row."""

    def rate(x: Array) -> Array:
        ring = np.concatenate([x[:, -2:], x, x[:, :1]], axis=1)
        change: Array = (ring[:, 3:] - ring[:, :-3]) * ring[:, 1:-2] - x + 8
        return change

    first = rate(x)
    second = rate(x + 0.025 * first)
    third = rate(x + 0.025 * second)
    return x + (0.05 / 6) * (first + 2 * (second + third) + rate(x + 0.05 * third))


def numpy_ensemble() -> Run:
    """The ETKF by eigenvalues; given a half-width, the LETKF with its 40 analyses in one batch."""
    count, inflation, half_width = map(float, sys.stdin.readline().split())
    rows = np.array(sys.stdin.readline().split(), dtype=np.float64).reshape(-1, 40)
    start, readings = np.split(rows, [int(count)])
    taper, prior = np.ones((1, 1, 40)), (count - 1) * np.eye(int(count))
    if half_width:
        cells = np.arange(40)
        r = abs((cells[:, None] - cells + 20) % 40 - 20) / half_width
        inner = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
        outer = (2 - r).clip(0) ** 4 * (r * r + 2 * r - 0.5) / (12 * r.clip(1))
        taper = np.where(r > 1, outer, inner)[:, None, :]

    def run() -> Array:
        members = start
        for reading in readings:
            members = lorenz_cycle(members)
            mean = members.mean(axis=0)
            offsets = members - mean
            tapered = offsets * taper
            values, axes = np.linalg.eigh(tapered @ offsets.T + prior)
            pull = (tapered @ (reading - mean))[:, None, :] @ axes / values[:, None, :]
            widths = inflation * np.sqrt((count - 1) / values)[:, None, :]
            weights = (axes * widths + pull) @ axes.mT
            if half_width:
                members = mean + (weights @ offsets.T[:, :, None])[:, :, 0].T
            else:
                members = mean + weights[0] @ offsets
        return members.ravel()

    return run


def read_columns() -> tuple[Array, list[int]]:
    """A table with a row for each step, and the settings that follow its number of columns."""
    width, *settings = map(int, sys.stdin.readline().split())
    table = np.array(sys.stdin.readline().split(), dtype=np.float64).reshape(width, -1).T
    return table, settings


def pmdarima_fit() -> Run:
    from pmdarima_rs import ARIMA

    warnings.simplefilter("ignore")
    table, orders = read_columns()
    series, regressors = table[:, 0], table[:, 1:] if table.shape[1] > 1 else None
    peer = ARIMA(tuple(orders[:3]), tuple(orders[3:]), with_intercept=False, maxiter=500)
    return lambda: np.array([peer.fit(series, regressors).arima_res_.llf])


def statsmodels_factors() -> Run:
    from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

    peer = DynamicFactorMQ(read_columns()[0], factors=1, factor_orders=1, standardize=False)
    return lambda: np.array([peer.fit(disp=False).llf])


OWN_INPUT = {
    "numpy-slam": numpy_slam,
    "numpy-ensemble": numpy_ensemble,
    "pmdarima": pmdarima_fit,
    "statsmodels-factors": statsmodels_factors,
}
PEERS: dict[str, Callable[[Workload], Run]] = {
    "filterpy": filterpy_filter,
    "statsmodels-smooth": statsmodels_smoother,
    "statsmodels-fit": statsmodels_fit,
    "simdkalman": simdkalman_smoother,
}


def main() -> None:
    name = sys.argv[1]
    run = OWN_INPUT[name]() if name in OWN_INPUT else PEERS[name](read_workload())
    for _ in sys.stdin:
        start = time.perf_counter()
        answer = run()
        print(time.perf_counter() - start, *answer.tolist(), flush=True)


if __name__ == "__main__":
    main()
