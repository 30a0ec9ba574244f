"""The state of the network and the demand to come, as far as detectors and the forecast tell them."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from nodecontrol._compiled import Floats
from nodecontrol.control.controllers.discharge import Drops
from nodecontrol.control.plants.actuators import Actuators
from nodecontrol.control.plants.model import ModelPlant
from nodecontrol.control.protocol import Action, Observation
from nodecontrol.control.site import Site
from nodecontrol.engine.layout import Lines, Schedule
from nodecontrol.engine.stepper import Stepper

_DEMAND_MEMORY_S = 1800.0
_SURGE_S, _SURGE_BIN_S = 1800.0, 60.0
_FORECAST_WORTH_VEH = 400.0  # a count of this many is as good as a forecast that is 5% off


class Estimator:
    """An observer: a model that runs on the forecast and the same actions, and is drawn to the readings.

    Args:
        gain: the share of the difference in each link's vehicles that a reading corrects.

    Attributes:
        model: of the forecast, with the capacity drops that have been learned.
    """

    def __init__(self, site: Site, gain: float) -> None:
        self._drops = Drops(site)
        self.model = model = self._drops.model
        schedule = model.schedule._replace(demand=model.schedule.demand.copy())
        self.twin = twin = ModelPlant(model, schedule, site.forecast)
        self._actuators, self._gain, self._links = (
            Actuators(site, site.forecast, twin),
            gain,
            list(site.links),
        )
        self._forecast, roads = model.schedule, model.roads
        self._source = twin.link_of[roads.source_link]
        cells = np.diff(roads.cell_start).astype(int)
        self._cell_group = np.repeat(np.arange(len(cells)), cells)
        self._slot_group = np.repeat(np.arange(len(cells)), np.diff(roads.line_start).astype(int))
        self._cell_link, self._jam = twin.link_of[self._cell_group], np.repeat(roads.jam, cells)
        self._cell_share = self._jam / np.bincount(self._cell_link, self._jam)[self._cell_link]
        mix = model.schedule.demand.reshape(-1, model.classes).sum(axis=0) + 1e-9
        self._mix = mix / mix.sum()
        self._past: deque[tuple[float, Floats]] = deque()
        self._last: Observation | None = None
        self._counted, self._expected = np.zeros((2, len(self._source)))

    def apply(self, action: Action) -> None:
        self._actuators.apply(action)

    def update(self, seen: Observation) -> None:
        twin = self.twin
        twin.advance(self._step(seen.time_s))
        self._past.append((seen.time_s, self._vehicles()))
        while len(self._past) > 1 and self._past[1][0] <= seen.measured_s + 1e-6:
            self._past.popleft()
        if self._last is not None and seen.measured_s <= self._last.measured_s:
            return
        working = np.array([name not in seen.missing for name in self._links])
        # A late reading is compared with what the model held then, as corrected since.
        before = self._vehicles()
        self._correct(self._gain * working * (seen.vehicles.array - self._past[0][1]))
        change = self._vehicles() - before
        for _, vehicles in self._past:
            vehicles += change
        if self._last is not None:
            self._learn_demand(self._last, seen)
            self._drops.learn(self._last, seen)
        self._last = seen

    def start(self, stepper: Stepper) -> None:
        """Make a stepper of a shorter model begin at the present state, under the demand to come."""
        twin, roads = self.twin, self.twin.model.roads
        ahead = np.minimum(twin.step + np.arange(stepper.model.grid.steps), twin.grid.steps - 1)
        whole: Schedule = twin.stepper.schedule
        stepper.schedule = stepper.model.schedule = whole._replace(
            demand_row=whole.demand_row[ahead],
            split_row=whole.split_row[ahead],
            incident_row=whole.incident_row[ahead],
        )
        stepper.initial = twin.stepper.row.copy()
        lines = twin.stepper.lines
        vehicles = lines.vehicles.reshape(-1, twin.model.classes)[_turned(roads.line_start, twin.step)]
        room = lines.room[_turned(roads.wave_start, twin.step)]
        stepper.initial_lines = Lines(vehicles.ravel(), room, lines.transit.copy())

    def surges(self, ramps: Sequence[str], horizon_s: float) -> Floats:
        """Return how far each ramp's queue may grow while it runs at capacity, in all but 1 case of 40.

        Where demand is near capacity, chance builds a queue that nothing can hold down once it has begun.
        """
        twin, model = self.twin, self.twin.model
        schedule, stride = twin.stepper.schedule, max(round(_SURGE_BIN_S / twin.grid.step_s), 1)
        steps = twin.step + np.arange(0, round((horizon_s + _SURGE_S) / twin.grid.step_s), stride)
        demand = schedule.demand[schedule.demand_row[np.minimum(steps, twin.grid.steps - 1)]]
        demand = np.pad(demand.reshape(len(steps), -1, model.classes).sum(axis=2), ((1, 0), (0, 1)))
        columns = [model.sources.index(name) if name in model.sources else -1 for name in ramps]
        total = stride * np.cumsum(demand[:, columns], axis=0)
        capacity = stride * model.roads.capacity[[model.index[name] for name in ramps]]
        begins = np.arange(0, len(steps) - int(_SURGE_S / stride / twin.grid.step_s) + 1)[:, None]
        bins = np.maximum(np.arange(len(total)) - begins, 0)
        arrivals = total[np.minimum(begins + bins, len(steps))] - total[begins]
        spread = np.sqrt(arrivals + arrivals**2 / _FORECAST_WORTH_VEH)
        return (arrivals + 2 * spread - bins[:, :, None] * capacity).max(axis=(0, 1))

    def _step(self, time_s: float) -> int:
        return round((time_s - self.twin.grid.start_s) / self.twin.grid.step_s)

    def _vehicles(self) -> Floats:
        return self.twin.sample()("vehicles")

    def _correct(self, change: Floats) -> None:
        """Add these vehicles to each link. Those waiting to enter go first, and come last."""
        twin, state, link_of = self.twin, self.twin.state, self.twin.link_of
        classes, lines = twin.model.classes, twin.stepper.lines
        cell, front, origin, slots, transit = (
            part.reshape(-1, classes)
            for part in (state.cell, state.front, state.origin, lines.vehicles, lines.transit)
        )
        move_group = twin.model.layout.move_input.astype(int)

        def by_group() -> Floats:
            parts = (self._cell_group, cell), (move_group, front)
            return sum(np.bincount(g, own.sum(axis=1), len(transit)) for g, own in parts) + transit.sum(
                axis=1
            )

        before, waiting = by_group(), origin.sum(axis=1)
        outside = np.where(waiting > 0, np.maximum(change[self._source], -waiting), 0.0)
        change = change.copy()
        change[self._source] -= outside
        content = np.bincount(link_of, before)
        scale = np.clip(1 + change / np.maximum(content, 1e-9), 0.0, 2.0)
        for own, group in ((cell, self._cell_group), (front, move_group), (slots, self._slot_group)):
            own *= scale[link_of[group], None]
        transit *= scale[link_of, None]
        cell += (np.maximum(change - content, 0.0)[self._cell_link] * self._cell_share)[:, None] * self._mix
        # What would pass jam density can only be waiting to enter, or is noise.
        over = np.clip(cell.sum(axis=1) - self._jam, 0.0, None)
        cell *= (1 - over / np.maximum(cell.sum(axis=1), 1e-9))[:, None]
        outside += np.bincount(self._cell_link, over)[self._source]
        mix = np.where(waiting[:, None] > 1e-9, origin / np.maximum(waiting, 1e-9)[:, None], self._mix)
        origin[:] = np.maximum(waiting + outside, 0.0)[:, None] * mix
        if len(state.room):
            state.room[:] -= (by_group() - before) * twin.model.is_ltm

    def _learn_demand(self, last: Observation, seen: Observation) -> None:
        """Scale each source's forecast by what has arrived, as far as the count is large enough to tell."""
        span, forecast, classes = seen.measured_s - last.measured_s, self._forecast, self.twin.model.classes
        rows = forecast.demand_row[self._step(last.measured_s) : self._step(seen.measured_s)]
        expected = forecast.demand[rows].sum(axis=0).reshape(-1, classes).sum(axis=1)
        arrived = seen.flow_vph.array * span / 3600 + seen.vehicles.array - last.vehicles.array
        working = [
            self._links[k] not in seen.missing and self._links[k] not in last.missing for k in self._source
        ]
        kept = np.exp(-span / _DEMAND_MEMORY_S)
        self._counted = kept * self._counted + arrived[self._source] * working
        self._expected = kept * self._expected + expected * working
        factor = np.maximum(self._counted + _FORECAST_WORTH_VEH, 0.0) / (self._expected + _FORECAST_WORTH_VEH)
        np.multiply(forecast.demand, np.repeat(factor, classes), out=self.twin.stepper.schedule.demand)


def _turned(ring_start: np.ndarray, steps: int) -> np.ndarray:
    """Return the slots of all rings, in the order in which a run that starts ``steps`` later reads them."""
    sizes = np.diff(ring_start).astype(int)
    first, size = np.repeat(ring_start[:-1].astype(int), sizes), np.repeat(sizes, sizes)
    return first + (np.arange(len(first)) - first + steps) % np.maximum(size, 1)
