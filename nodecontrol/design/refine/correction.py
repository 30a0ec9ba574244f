"""The signal optimiser on a model that is corrected to SUMO's runs.

Two things are fitted to the delay that SUMO measures on each approach. The start lost time of each lane is
fitted with the adjoint, so a queue that spills back is blamed on the lane that causes it. What is then
still left becomes a weight on the approach's delay.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from nodecontrol._compiled import Floats, Indices, indices
from nodecontrol.design.effort import Effort
from nodecontrol.design.expressions import placing
from nodecontrol.design.network.evaluator import Evaluator, Network
from nodecontrol.design.refine.runs import SumoRun
from nodecontrol.design.search.descent import descend
from nodecontrol.design.search.problem import Goal, Problem, Region, Search, Terms
from nodecontrol.design.signals.settings import Settings
from nodecontrol.design.signals.trials import PAIR, Trials, spread_upstream
from nodecontrol.engine.model import Model

_DAWDLING = 0.1  # SUMO counts about this share of the free-flow time as lost, under any plan
_FIT_STEPS = 14
_FIT_STEP_S = (0.5, 0.1)
_MOST_LOST_S = 3.0
_PRIOR_S = 2.0  # the likely size of a correction
_ERROR = 0.2  # the likely error of an approach's delay, as a share
_WEIGHTS = (0.7, 1.5)
_DESCENT = 0.025  # the share of a design's work that one proposal gets


class CorrectedOptimiser(Trials):
    def __init__(self, model: Model, settings: Settings, effort: Effort) -> None:
        self.rng = np.random.default_rng([settings.seed, 2])
        signalled = dict.fromkeys(move[0] for signal in model.scenario.signals for move in signal.moves)
        super().__init__(model, settings, self.rng, effort, list(signalled))
        by_group, self._of_edge = _approaches(model, self.loads.flows)
        self._approach = by_group[[model.index[link.name] for link in model.scenario.links]]
        self._count = int(by_group.max()) + 1
        flows = np.bincount(model.layout.move_input, self.loads.flows, len(model.links))
        free_s = flows * [link.length_m / link.diagram.free_speed for link in model.links]
        self._dawdling_s = _DAWDLING * np.bincount(by_group, free_s) * (model.grid.end_s - model.grid.start_s)

        self._own_lost_s = self._lost_s = self.problem.parameters[len(self._approach) :]
        self._region = Region(self._lost_s - _MOST_LOST_S / 2, self._lost_s + _MOST_LOST_S)
        network, size = Network(model, self.network.inputs.keys, ["delay_veh_h"]), len(self.timings.present)
        # Its variables are the lost times. Its parameters are a timing, the delays measured and their floor.
        goal = Goal(
            network,
            lambda lost_s, p: self.timings.values(p[:size], lost_s),
            lambda symbols, p: Terms(self._misfit(symbols, p[size:-1], p[-1])),
            (len(signalled), size + self._count + 1),
        )
        self._fit = Problem(Evaluator([network] * PAIR), goal)

    def delay(self, x: Floats) -> float:
        return float(self.local_delays(x, PAIR).sum())

    def correct(self, runs: Sequence[tuple[Floats, SumoRun]]) -> None:
        """Fit the model to these points and what SUMO measured there."""
        measured = [(x, self._measured_s(run)) for x, run in runs]
        floor = 0.2 * np.mean([own.sum() for _, own in measured]) / self._count + 1.0

        def sample(x: Floats, delays_s: Floats) -> Problem:
            days = [self.days[d] for d in self.rng.integers(len(self.days), size=PAIR)]
            return replace(self._fit, parameters=np.concatenate([x, delays_s, [floor]]), days=days)

        def samples() -> Iterator[Problem]:
            while True:
                yield from (sample(*measured[k]) for k in self.rng.permutation(len(measured)))

        search = Search(self._fit, self.effort)
        with self.effort.quietly():
            last = descend(search, self._region, self._lost_s, _FIT_STEPS, _FIT_STEP_S, samples=samples())[1]
        self._lost_s, problems = last.x, [sample(*own) for own in measured]
        hours = np.mean([p.evaluator.outputs(p.values(last.x), p.days) for p in problems], axis=(0, 1))
        modelled = np.bincount(self._approach, 3600 * hours, self._count)
        ratio = (np.mean([own for _, own in measured], axis=0) + floor) / (modelled + floor)
        weights = np.clip(ratio, *_WEIGHTS)[self._approach]
        self.problem = replace(self.problem, parameters=np.append(weights, last.x))

    def improved(self, x: Floats, ratio: float = 1.0) -> Floats | None:
        """Return the best point near ``x`` with its cycles scaled, or None where the rules forbid those."""
        start = x if ratio == 1 else self.stretched(x, ratio)
        return (
            None
            if start is None
            else self.timings.rounded(self.descend(start, _DESCENT * self.simulations, 1.5))
        )

    def random_neighbour(self, x: Floats, size_s: float, tries: int) -> Floats:
        """Return the best of some random points near ``x``: a change that costs little in the model."""
        timings, found = self.timings, []
        for _ in range(tries):
            self.effort.tick()
            point = x.copy()
            point[timings.start_index] += timings.free["offsets"] * self.rng.normal(
                0, 2 * size_s, len(timings.signals)
            )
            for k, (greens, cycle) in enumerate(zip(timings.greens(x), timings.cycles(x), strict=True)):
                change = self.rng.normal(0, size_s, len(greens)) * np.sqrt(greens / 15)
                point = timings.with_signal(point, k, greens + change, cycle)
            found.append(timings.rounded(point))
        return min(found, key=self.delay)

    def _misfit(self, symbols: dict[str, ca.MX], measured_s: ca.MX, floor_s: ca.MX) -> ca.MX:
        """Return the squared logarithmic errors of the approaches' delays, and the corrections' own size."""
        links = len(self._approach)
        modelled_s = (
            placing(self._approach, range(links), (self._count, links), 3600) @ symbols["delay_veh_h"].T
        )
        errors = ca.log((modelled_s + floor_s) / (measured_s + floor_s)) / _ERROR
        return ca.sumsqr(errors) + ca.sumsqr((symbols["start_lost_s"].T - ca.DM(self._own_lost_s)) / _PRIOR_S)

    def _measured_s(self, run: SumoRun) -> Floats:
        delays = np.zeros(self._count)
        for edge, hours in run.edge_delay_veh_h.items():
            if edge in self._of_edge:
                delays[self._of_edge[edge]] += 3600 * hours
        return np.maximum(delays - self._dawdling_s, 0.0)


def _approaches(model: Model, flows: Floats) -> tuple[Indices, dict[str, int]]:
    """Give each link, and each SUMO edge, the nearest signalled road downstream; the last is for the rest."""
    roads = [link.road or link.name for link in model.links]
    signalled = (roads[model.index[s]] for b in model.budgets if b.kind == "green" for s, _ in b.weights)
    owner = {road: k for k, road in enumerate(dict.fromkeys(signalled))}
    rest, feeders = len(owner), {road: list[str]() for road in roads}
    for m in np.argsort(-flows):
        if model.roads.move_target[m] < len(roads):
            feeders[roads[model.roads.move_target[m]]].append(roads[model.layout.move_input[m]])
    spread_upstream(owner, feeders)
    by_link = [owner.get(road, rest) for road in roads]
    merged = {
        edge: own for link, own in zip(model.links, by_link, strict=True) for edge in link.place.split()
    }
    return indices(by_link), merged | dict(zip(roads, by_link, strict=True))
