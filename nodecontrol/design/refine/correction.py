"""The signal optimiser on a model that is corrected to SUMO's runs.

Two things are fitted to the delay that SUMO measures on each approach. The green that each lane loses is
fitted with the adjoint, so a queue that spills back is blamed on the lane that causes it. What is then
still left becomes a weight on the approach's delay.
"""

from collections.abc import Sequence

import numpy as np

from nodecontrol._compiled import Floats, Indices, indices
from nodecontrol.design.effort import Effort
from nodecontrol.design.evaluator import in_threads
from nodecontrol.design.refine.runs import SumoRun
from nodecontrol.design.signals.settings import Settings
from nodecontrol.design.signals.trials import Trials, spread_upstream
from nodecontrol.engine.gradient import delay_weights
from nodecontrol.engine.model import Model
from nodecontrol.engine.stepper import Stepper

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
        super().__init__(model, settings, self.rng, effort)
        self._approach, self._of_edge = _approaches(model, self.loads.flows)
        self._count = int(self._approach.max()) + 1
        self._to_s = np.tile(model.grid.step_s / model.pce, len(model.links))
        self._column = np.repeat(self._approach, model.classes)
        flows = np.bincount(model.layout.move_input, self.loads.flows, len(model.links))
        free_s = flows * [link.length_m / link.diagram.free_speed for link in model.links]
        self._dawdling_s = (
            _DAWDLING * np.bincount(self._approach, free_s) * (model.grid.end_s - model.grid.start_s)
        )

        windows = [(b, window) for b in model.budgets for window in b.windows]
        self._lane = np.array([model.index[next(iter(b.weights))[0]] for b, _ in windows], dtype=int)
        # The time to clear the junction is a window too, but its length is no green.
        self._ends = np.array([w.then_red and (w.end - w.start)[:-1].any() for _, w in windows], dtype=bool)
        self._lengths = self.inputs.base.window[:, 1].copy()
        self.lost_s = np.zeros(len(model.links))
        self._fitters = [Stepper(model), Stepper(model)]

    def delay(self, x: Floats) -> float:
        return float(self.local_delays(x, 2).sum())

    def correct(self, runs: Sequence[tuple[Floats, SumoRun]]) -> None:
        """Fit the model to these points and what SUMO measured there."""
        measured = [(x, self._measured_s(run)) for x, run in runs]
        floor = 0.2 * np.mean([own.sum() for _, own in measured]) / self._count + 1.0
        spread = np.zeros_like(self.lost_s)
        for step, size in enumerate(np.geomspace(*_FIT_STEP_S, _FIT_STEPS)):
            self.effort.tick(step / _FIT_STEPS / 2)
            jobs = [(k, *measured[self.rng.integers(len(measured))], self._day()) for k in range(2)]
            slopes = in_threads(lambda job: self._misfit_slope(*job, floor), jobs)
            slope = np.mean(slopes, axis=0) + self.lost_s / _PRIOR_S**2
            spread += (slope**2 - spread) / (step + 1)
            self._set_lost(self.lost_s - size * slope / (np.sqrt(spread) + 1 / _PRIOR_S))

        modelled = [self._modelled_s(0, x, self._day()) for x, _ in measured]
        ratio = (np.mean([own for _, own in measured], axis=0) + floor) / (np.mean(modelled, axis=0) + floor)
        self.weigh(delay_weights(self.timings.model) * np.clip(ratio, *_WEIGHTS)[self._column])

    def improved(self, x: Floats, ratio: float = 1.0) -> Floats | None:
        """Return the best point near ``x`` with its cycles scaled, or None where the rules forbid those."""
        start = x if ratio == 1 else self.stretched(x, ratio)
        return (
            None if start is None else self.timings.rounded(self.descend(start, _DESCENT * self.budget, 1.5))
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

    def _day(self) -> int:
        return int(self.rng.integers(len(self.days)))

    def _set_lost(self, lost_s: Floats) -> None:
        self.lost_s = np.clip(lost_s, -_MOST_LOST_S / 2, _MOST_LOST_S)
        steps = self.lost_s[self._lane] * self._ends / self.timings.model.grid.step_s
        self.inputs.base.window[:, 1] = self._lengths - steps

    def _measured_s(self, run: SumoRun) -> Floats:
        delays = np.zeros(self._count)
        for edge, hours in run.edge_delay_veh_h.items():
            if edge in self._of_edge:
                delays[self._of_edge[edge]] += 3600 * hours
        return np.maximum(delays - self._dawdling_s, 0.0)

    def _modelled_s(self, fitter: int, x: Floats, day: int) -> Floats:
        stepper = self._fitters[fitter]
        stepper.schedule = self.days[day]
        stepper.record(self.inputs.controls(x))
        return np.bincount(self._column, stepper.tally.held[0] * self._to_s).astype(float)

    def _misfit_slope(self, fitter: int, x: Floats, measured: Floats, day: int, floor: float) -> Floats:
        """Return the slope, by each lane's lost green, of the squared logarithmic errors."""
        modelled = self._modelled_s(fitter, x, day) + floor
        bar = np.log(modelled / (measured + floor)) / modelled / _ERROR**2
        window = (
            self._fitters[fitter].gradient(self.inputs.controls(x), bar[self._column] * self._to_s).window
        )
        # In a long jam, sensitivities can grow without bound.
        slopes = np.clip(
            np.nan_to_num(-window[:, 1] * self._ends / self.timings.model.grid.step_s), -1e3, 1e3
        )
        return np.bincount(self._lane, slopes, len(self.lost_s)).astype(float)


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
