"""Priorities and meter rates as the variables of a search: one for each interval and ramp.

Both are scaled so that a unit is about the flow of the whole merge. One step size then suits all ramps.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from nodecontrol._compiled import Flags, Floats
from nodecontrol.design.metering.ramps import Ramps
from nodecontrol.engine.model import Model
from nodecontrol.engine.stepper import Guards

PAST_GUARD = 1e-6


class RampScale(ABC):
    """One kind of input at some ramps: its scale, and where it starts to act. Arrays are flat."""

    kind: str
    name: str

    def __init__(self, model: Model, ramps: Ramps, times_s: Floats) -> None:
        self.ramps, self.times_s, self.grid = ramps, times_s, model.grid
        self.shape = (len(times_s), len(ramps.names))

    def spread(self, by_ramp: Any) -> Floats:
        return np.broadcast_to(by_ramp, self.shape).flatten().astype(float)

    @abstractmethod
    def values(self, x: Any) -> Any:
        """Return the input's values for these variables, as numbers or symbols."""

    @abstractmethod
    def variables(self, values: Floats) -> Floats: ...

    @abstractmethod
    def slide(self, x: Floats, guards: Guards) -> Floats:
        """Move each variable that had no effect in a run to where it starts to have one."""

    @abstractmethod
    def realised(self, guards: Guards) -> Floats:
        """Return the variables that come nearest to replaying a run. They may lie outside the bounds."""

    @abstractmethod
    def idle(self, x: Floats, guards: Guards) -> Flags:
        """Return the variables that had next to no effect in a run."""


class PriorityScale(RampScale):
    """The variable is the ramp's share of a contested merge, in which its flow is linear."""

    kind = name = "priorities"
    least = 1e-7  # a priority of exactly zero has no gradient

    def values(self, x: Any) -> Any:
        return x / (1 - x) * _like(x, self.spread(self.ramps.rival_vph))

    def variables(self, values: Floats) -> Floats:
        return values / (values + self.spread(self.ramps.rival_vph))

    def slide(self, x: Floats, guards: Guards) -> Floats:
        contested = guards.top_priority > 0
        lowest = self.variables(1 / np.where(contested, guards.top_slowness, 1.0)) * (1 + PAST_GUARD)
        highest = self.variables(guards.top_priority) * (1 - PAST_GUARD)
        return np.where(contested, np.where(x < lowest, lowest, np.minimum(x, highest)), x)

    def realised(self, guards: Guards) -> Floats:
        time = guards.contested_time
        return (time > 0) * self.variables(guards.contested_flow / np.where(time > 0, time, 1.0))

    def idle(self, x: Floats, guards: Guards) -> Flags:
        return guards.top_priority == 0


class RateScale(RampScale):
    """``off`` is the rate from which a meter can hold nobody back."""

    kind, name = "rates_vph", "rates"

    def __init__(self, model: Model, ramps: Ramps, times_s: Floats) -> None:
        super().__init__(model, ramps, times_s)
        self._unit = self.spread(ramps.rival_vph + ramps.capacity_vph)
        ends = [model.ends[name] for name in ramps.names]
        quickest = [min(min(model.groups[k].headways) for k in own) for own in ends]
        # Lane groups can carry more than the link ahead of them.
        wider = np.maximum([sum(model.links[k].lanes for k in own) for own in ends] / ramps.lanes, 1)
        self.off = self.variables(self.spread(ramps.capacity_vph / quickest * wider))

    def values(self, x: Any) -> Any:
        return x * _like(x, self._unit)

    def variables(self, values: Floats) -> Floats:
        return values / self._unit

    def top_flow(self, guards: Guards) -> Floats:
        return self.variables(guards.top_flow * 3600 / self.grid.step_s)

    def of_flows(self, vehicles: Floats) -> Floats:
        """Return the rates that pass these vehicles, by interval and ramp."""
        spans = np.diff(np.append(self.times_s, self.grid.end_s))
        return self.variables(vehicles.ravel() * 3600 / np.repeat(spans, self.shape[1]))

    def slide(self, x: Floats, guards: Guards) -> Floats:
        return np.minimum(x, self.top_flow(guards) * (1 - PAST_GUARD))

    def realised(self, guards: Guards) -> Floats:
        return np.where(guards.contested_time > 0, self.of_flows(guards.total_flow), self.off)

    def idle(self, x: Floats, guards: Guards) -> Flags:
        return x >= self.top_flow(guards) * (1 + 1e-9)


def merged_guards(days: Sequence[Guards], firsts: Any) -> Guards:
    """Return flat guards for the intervals that begin at these rows: the days' highest, or their mean sum."""
    return Guards(
        *(
            np.maximum.reduceat(np.max(own, axis=0), firsts).ravel()
            if name.startswith("top")
            else np.add.reduceat(np.mean(own, axis=0), firsts).ravel()
            for name, *own in zip(Guards._fields, *days, strict=True)
        )
    )


def _like(x: Any, numbers: Floats) -> Any:
    return ca.DM(numbers) if isinstance(x, ca.MX) else numbers
