"""Which way traffic runs, by what the readings show."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from nodecontrol.network.detectors import BIN_S, OBSERVED, SLOW_KPH, Detectors

CLEAR = 3.0  # evidence of this size is no chance


def rising_evidence(detectors: Detectors) -> float:
    """Return a score, in standard errors, that is positive if traffic runs in the order of the stations.

    Ramps add to the counts downstream of them, and a queue reaches the stations upstream later.
    """
    seen = detectors._observed >= OBSERVED
    flow, speed = (np.where(seen, table, np.nan) for table in (detectors._flow_vph, detectors._speed_kph))
    main = [k for k in detectors._of_kind("mainline") if np.isfinite(flow[..., k]).any()]
    signs = np.array([{"on_ramp": 1, "off_ramp": -1}.get(station.kind, 0) for station in detectors.stations])
    lag, ramps, queues = max(round(detectors._interval_s / BIN_S), 1), [], []
    for before, after in pairwise(main):
        net = flow[..., before + 1 : after] @ signs[before + 1 : after]
        gained = flow[..., after] - flow[..., before]
        # Changes over time are compared too, since they carry no bias of a counter.
        ramps.append(np.nansum(_changes(net, 3) * _changes(gained, 3), axis=1))
        first, second = (
            np.nan_to_num(np.maximum(-_changes(speed[..., k], lag), 0) * (speed[:, lag:, k] < SLOW_KPH))
            for k in (before, after)
        )
        queues.append((first[:, lag:] * second[:, :-lag] - first[:, :-lag] * second[:, lag:]).sum(axis=1))
    return _score(np.ravel(ramps)) + _score(np.ravel(queues))


def _changes(table: NDArray[np.float64], lag: int) -> NDArray[np.float64]:
    return table[:, lag:] - table[:, :-lag]


def _score(votes: NDArray[np.float64]) -> float:
    return float(np.sign(votes).sum()) / (int(np.count_nonzero(votes)) or 1) ** 0.5
