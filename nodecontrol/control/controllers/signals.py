"""Signal controllers that respond to traffic."""

import math
from collections import deque
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from nodecontrol._compiled import Floats
from nodecontrol.control.controllers.approaches import approach_lanes
from nodecontrol.control.controllers.base import BuiltIn, need_signals
from nodecontrol.control.controllers.pressure_kernel import PRESENT_VEH, weigh
from nodecontrol.control.protocol import Action, Observation, Ranges, Readings
from nodecontrol.control.site import Site, forecast_model, whole_steps
from nodecontrol.control.stages import Order, is_fixed
from nodecontrol.design.sampling import mean_move_flows
from nodecontrol.design.signals.greens import GreenSpace
from nodecontrol.design.signals.webster import Loads, webster_timings
from nodecontrol.engine.fixed_types import FixedTypesKernel
from nodecontrol.errors import InputError
from nodecontrol.network.rules import number

_SLIGHT_VEH = 0.1
_MAX_GREEN_S = 50.0
_PRIOR_VEH = 2.0


def _floats(readings: Readings) -> Floats:
    return np.ascontiguousarray(readings.array, float)


class _Signal(NamedTuple):
    name: str
    order: Order
    rows: slice
    others: list[list[int]]  # by stage: those that can be called next, in order; none from a fixed stage
    change_s: float  # what a change of stage takes, on average

    @classmethod
    def of(cls, name: str, order: Order, rows: slice) -> "_Signal":
        free = [k for k, stage in enumerate(order.stages) if not is_fixed(stage)]
        others = [
            [j for j in free if j > k] + [j for j in free if j < k] or [order.after(k)] if k in free else []
            for k in range(len(order.stages))
        ]
        lost_s = sum(stage.intergreen_s + stage.green_s * is_fixed(stage) for stage in order.stages)
        return cls(name, order, rows, others, lost_s / max(len(free), 1))


@dataclass(kw_only=True)
class _StageCaller(BuiltIn):
    """Decides, for each signal that has had its minimum green, whether to stay or where to go."""

    period_s: float = number(0, 600, above=True, default=2.0)

    def start(self, site: Site) -> None:
        need_signals(site)
        self.site, self._lanes = site, approach_lanes(site, self._reach_m())
        self._period_s = whole_steps(site, self.period_s) * site.step_s
        firsts = self._lanes.first_stage.tolist()
        self._signals = [
            _Signal.of(name, Order(signal), slice(firsts[k], firsts[k + 1]))
            for k, (name, signal) in enumerate(site.signals.items())
        ]
        self._timers, self._weights = np.zeros((len(self._lanes.link), 2)), np.zeros((3, firsts[-1]))
        self._weigh, self._states = FixedTypesKernel(weigh), np.zeros((len(self._signals), 2))
        self._settings = False, 0.0, math.inf, math.inf  # those of `weigh`

    def _reach_m(self) -> float:
        """Return how far from a stop line queues count, beyond the vehicles near it."""
        return 0.0

    def act(self, seen: Observation) -> Action | None:
        if seen.time_s == self.site.start_s:
            return Action(stages={name: state.stage for name, state in seen.signals.items()})
        states = seen.signals.values()
        for k, state in enumerate(states):
            self._states[k, 0], self._states[k, 1] = state.stage, state.green_s
        self._weigh.call(
            self._lanes, self._states, _floats(seen.near_veh), _floats(seen.queue_veh),
            _floats(seen.flow_vph), self._period_s, *self._settings, self._timers, self._weights,
        )  # fmt: skip
        calls, (won, lost, served) = {}, self._weights.tolist()
        for signal, (stage, green_s, ready, _) in zip(self._signals, states, strict=True):
            if ready and (others := signal.others[stage]):
                must_end = green_s + self._period_s > (signal.order.stages[stage].max_green_s or math.inf)
                rows = signal.rows
                chosen = self._choose(signal, stage, green_s, must_end, won[rows], lost[rows], served[rows])
                if chosen != stage:
                    calls[signal.name] = others[0] if signal.order.kept else chosen
        return Action(stages=calls) if calls else None

    def _choose(
        self, signal: _Signal, stage: int, green_s: float, must_end: bool, *weights: list[float]
    ) -> int:
        raise NotImplementedError


@dataclass(kw_only=True)
class Actuated(_StageCaller):
    """Green lasts while vehicles keep coming, and then goes to the next stage in order that has a call.

    A stage without a call is skipped where the signal allows it. Without any call, green rests where it is.

    Attributes:
        max_green_s: while another stage has a call; by default half as much again as the stage has in the
            scenario, and at least 50 s. A stage's own maximum holds too.
        extend_veh: green is extended while this many vehicles are near the stop lines that it serves.
    """

    max_green_s: float | None = number(1, 1e4, default=None)
    extend_veh: float = number(0, 100, default=0.7)

    tunable: ClassVar[Ranges] = {
        "max_green_s": (15.0, 120.0),
        "extend_veh": (0.3, 4.0),
    }

    def _choose(
        self, signal: _Signal, stage: int, green_s: float, must_end: bool, *weights: list[float]
    ) -> int:
        calls, _, served = weights
        longest = self.max_green_s or max(1.5 * signal.order.stages[stage].green_s, _MAX_GREEN_S)
        if served[stage] >= self.extend_veh and green_s < longest and not must_end:
            return stage
        others = signal.others[stage]
        # A gain too slight to be a call still counts once it is the only one.
        called = [k for k in others if calls[k] >= PRESENT_VEH] or [
            k for k in others if calls[k] >= _SLIGHT_VEH
        ]
        return called[0] if called else others[0] if must_end else stage


@dataclass(kw_only=True)
class MaxPressure(_StageCaller):
    """Green goes to the stage with the most pressure: vehicles at its stop lines, less the queues beyond.

    Attributes:
        inertia: another stage needs this many times the pressure of the green one, since a change loses time.
            By default it grows with the root of that time: 3 where a change takes 3 s.
        downstream: the weight of the queues beyond the junction.
        patience_s: the pressure of a waiting lane doubles in this time.
        max_red_s: a lane that has waited this long is served, whatever the pressures.
        reach_m: how far before and beyond a stop line vehicles count.
    """

    inertia: float | None = number(1, 100, default=None)
    downstream: float = number(0, 10, default=0.5)
    patience_s: float = number(1, 1e6, default=60.0)
    max_red_s: float = number(1, 1e6, default=150.0)
    reach_m: float = number(1, 2000, default=100.0)

    tunable: ClassVar[Ranges] = {
        "inertia": (1.0, 10.0),
        "downstream": (0.0, 1.0),
        "patience_s": (15.0, 300.0),
        "reach_m": (30.0, 250.0),
    }

    def _reach_m(self) -> float:
        return self.reach_m

    def start(self, site: Site) -> None:
        super().start(site)
        self._settings = True, float(self.downstream), float(self.patience_s), float(self.max_red_s)

    def _choose(
        self, signal: _Signal, stage: int, green_s: float, must_end: bool, *weights: list[float]
    ) -> int:
        # What both stages serve is no reason to change, nor to stay.
        (won, lost, _), others = weights, signal.others[stage]
        inertia = self.inertia or max(math.sqrt(3 * signal.change_s), 1.0)
        better = [k for k in others if won[k] > inertia * lost[k] + _SLIGHT_VEH] or others * must_end
        return max(better, key=lambda k: won[k] - lost[k]) if better else stage


@dataclass(kw_only=True)
class Webster(BuiltIn):
    """Re-times each signal by Webster's method, from counts and the forecast's turn shares.

    What a queue has grown by is added to the count, which alone would never show more than capacity.

    Attributes:
        memory_s: the counts are those of this long.
        min_cycle_s: the shortest cycle.
        max_cycle_s: the longest.
    """

    period_s: float = number(0, 1e5, above=True, default=300.0)
    memory_s: float = number(0, 1e5, default=900.0)
    min_cycle_s: float = number(10, 1000, default=60.0)
    max_cycle_s: float = number(10, 1000, default=150.0)

    tunable: ClassVar[Ranges] = {
        "min_cycle_s": (30.0, 90.0),
        "max_cycle_s": (90.0, 180.0),
        "memory_s": (300.0, 1800.0),
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.min_cycle_s > self.max_cycle_s:
            raise InputError(f"min_cycle_s is {self.min_cycle_s:g}; it must be at most max_cycle_s.")

    def start(self, site: Site) -> None:
        need_signals(site)
        self.site, model = site, forecast_model(site)
        position = {name: k for k, name in enumerate(site.links)}
        groups = [model.groups[k] for k in model.layout.move_input]
        self._owner = np.array([position[group.owner] for group in groups])
        self._expected = mean_move_flows(model)
        self._by_link = np.bincount(self._owner, self._expected * [g.at_end for g in groups], len(position))
        self._spaces = [GreenSpace(signal) for signal in model.scenario.signals]
        self._counts: deque[tuple[float, Floats, Floats]] = deque()

    def act(self, seen: Observation) -> Action | None:
        counts = self._counts
        counts.append((seen.time_s, seen.flow_vph.array / 3600, seen.queue_veh.array))
        while len(counts) > 2 and counts[1][0] <= seen.time_s - self.memory_s:
            counts.popleft()
        if len(counts) < 2:
            return None
        span = seen.time_s - counts[0][0]
        counted = span * np.mean([flow for _, flow, _ in counts][1:], axis=0)
        counted += np.maximum(counts[-1][2] - counts[0][2], 0.0)
        ratio = (counted + _PRIOR_VEH) / (self._by_link * span + _PRIOR_VEH)
        loads = Loads(forecast_model(self.site), flows=self._expected * ratio[self._owner])
        plan = webster_timings(loads, self._spaces, (self.min_cycle_s, self.max_cycle_s))
        return Action(splits={name: timing.greens_s for name, timing in plan.timings.items()})
