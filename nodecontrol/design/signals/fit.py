"""Fit a street network to delays and queues that were measured, in SUMO or in the street.

Each lane's saturation flow, start lost time and critical gap is fitted with the adjoint, so a queue that
spills back is blamed on the lane that causes it. A prior keeps what the measurements do not tell.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from nodecontrol._compiled import Floats
from nodecontrol.design.effort import Effort
from nodecontrol.design.expressions import constant
from nodecontrol.design.network.evaluator import Day, Evaluator, Network
from nodecontrol.design.sampling import random_traffic
from nodecontrol.design.search.descent import descend
from nodecontrol.design.search.problem import Goal, Problem, Region, Search, Terms
from nodecontrol.design.signals.trials import PAIR
from nodecontrol.design.signals.variables import Timings
from nodecontrol.engine.model import Model
from nodecontrol.network.scenario import Scenario

_KINDS = ("start_lost_s", "saturation_vphpl", "critical_gap_s")
_STEP_SIZES, _MOST = (0.35, 0.08), 3.0  # in deviations of the prior
_ERROR = 0.1  # the likely error of a measurement, as a share
_DAYS = 6


class Prior(NamedTuple):
    """The likely size of a correction."""

    start_lost_s: float
    saturation: float  # with the next: as a share
    gap: float


class Measured(NamedTuple):
    """Under one `timing_vector`, a value for each row of the fit."""

    timing: Floats
    values: Floats


class Fit:
    """The variables are each link's corrections, in deviations of the prior.

    Args:
        rows: each measured quantity as a sum of the links' ``delay_veh_h``, and then of their ``queue_veh``.
        floors: by row, the size below which a quantity hardly matters.
        links: those to correct; by default all that have a signal or give way.
        known: those whose saturation flows stay.
    """

    def __init__(
        self, model: Model, rows: sparse.csr_array, floors: Floats, prior: Prior, rng: np.random.Generator,
        links: Sequence[str] | None = None, known: Sequence[str] = (),
    ) -> None:  # fmt: skip
        self._rng, timings, keys = rng, Timings(model), _keys(model, links, known)
        network = Network(model, timings.keys | keys, ["delay_veh_h", "queue_veh"], running=True)
        size = len(timings.present)
        own = network.inputs.present()[size:]
        owners = [(kind, key if isinstance(key, str) else key[0]) for kind in keys for key in keys[kind]]
        index = {owner: k for k, owner in enumerate(dict.fromkeys(owners))}
        variable = [index[owner] for owner in owners]
        deviation = ca.DM([dict(zip(_KINDS, prior, strict=True))[kind] for kind, _ in owners])
        adds = ca.DM([float(kind == "start_lost_s") for kind, _ in owners])
        low, high = (network.inputs.bounds(side)[size:] for side in (0, 1))

        def values(z: ca.MX, p: ca.MX) -> ca.MX:
            change = z[variable] * deviation
            corrected = adds * (own + change) + (1 - adds) * own * ca.exp(change)
            return timings.values(p[:size], ca.fmin(ca.fmax(corrected, low), high))

        def misfit(symbols: Mapping[str, ca.MX], p: ca.MX) -> Terms:
            modelled = constant(rows) @ ca.horzcat(symbols["delay_veh_h"], symbols["queue_veh"]).T
            now = ca.veccat(*(symbols[kind] for kind in keys))
            z = (
                adds * (now - own) + (1 - adds) * ca.log(ca.fmax(now, 1e-9) / np.maximum(own, 1e-9))
            ) / deviation
            shares = 1 / np.bincount(variable)[variable]  # a link's movements have one correction
            errors = ca.log((modelled + floors) / (p[size:] + floors)) / _ERROR
            return Terms(ca.sumsqr(errors) + ca.dot(ca.DM(shares), z**2))

        self._problem = Problem(
            Evaluator([network] * PAIR), Goal(network, values, misfit, (len(index), size + len(floors)))
        )
        self._network, self._rows, self._present, self._kinds = network, rows, timings.present, list(keys)
        self._days = [Day(model.revised(schedule=random_traffic(model, rng))) for _ in range(_DAYS)]
        self._z = np.zeros(len(index))

    def improve(self, measured: Sequence[Measured], steps: int, effort: Effort) -> None:
        """Go on from the last fit, which stays if the new one is no better."""

        def samples() -> Iterator[Problem]:
            while True:
                for k in self._rng.permutation(len(measured)):
                    yield self._sample(measured[k], self._rng.choice(_DAYS, PAIR, replace=False).tolist())

        region, search = Region(0 * self._z - _MOST, 0 * self._z + _MOST), Search(self._problem, effort)
        with effort.quietly():
            found = descend(search, region, self._z, steps, _STEP_SIZES, samples=samples())[1].x
        problems = [self._sample(own, range(PAIR)) for own in measured]
        self._z = min(self._z, found, key=lambda z: sum(problem.evaluate(z).cost for problem in problems))

    def modelled(self, measured: Sequence[Measured]) -> Floats:
        """Return the mean of each row under these timings, as the fit now stands."""
        problems = [self._sample(own, range(PAIR)) for own in measured]
        outputs = [problem.evaluator.outputs(problem.values(self._z), problem.days) for problem in problems]
        return self._rows @ np.mean(outputs, axis=(0, 1))

    def scenario(self) -> Scenario:
        """Return the scenario with the corrections."""
        values = self._sample(Measured(self._present, np.zeros(self._rows.shape[0])), ()).values(self._z)
        return self._network.inputs.applied(values, kinds=self._kinds).scenario

    def _sample(self, measured: Measured, days: Sequence[int]) -> Problem:
        return replace(self._problem, parameters=np.concatenate(measured), days=[self._days[d] for d in days])


def _keys(model: Model, links: Sequence[str] | None, known: Sequence[str]) -> dict[str, list[Any]]:
    budgets = [b for b in model.budgets if b.moves and (links is None or b.moves[0][0] in links)]
    moves = [
        [move for b in own for move in b.moves]
        for own in ([b for b in budgets if b.moves[0][0] not in known], [b for b in budgets if b.foes])
    ]
    found: Iterator[tuple[str, Any]] = zip(
        _KINDS, ([b.moves[0][0] for b in budgets if b.kind == "green"], *moves), strict=True
    )
    return {kind: list(dict.fromkeys(own)) for kind, own in found if own}
