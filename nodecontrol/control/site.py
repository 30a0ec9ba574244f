"""What a controller knows before a run: the roads, its limits, and a forecast."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from nodecontrol._compiled import Floats
from nodecontrol.control.stages import one_ring
from nodecontrol.design.metering.ramps import Ramps
from nodecontrol.engine.model import Model
from nodecontrol.network.graph import Graph
from nodecontrol.network.parts import Link
from nodecontrol.network.profile import Frozen
from nodecontrol.network.scenario import Scenario
from nodecontrol.network.signal import Signal


class Site:
    """What a controller is given at the start of a run. It shows none of the plant's state or random draws.

    Attributes:
        links: by name.
        ramps: the links that have a meter.
        queue_limits_veh: by ramp that has a limit, for all its lanes together.
        rate_bounds_vph: by ramp, what its meter can run while it is on.
        priority_bounds: the lowest and the highest priority.
        signals: by name, with the stages that can be called. Where a signal has several rings, a stage is a
            set of phases that can run together; splits are still those of the forecast's own signal.
        start_s: the start of the run, in seconds since midnight.
        end_s: its end.
        step_s: the plant's step.
    """

    def __init__(
        self,
        _scenario: Scenario,
        _ramps: Ramps,
        _step_s: float,
        _forecast: Callable[[], Scenario],
        _sumo: bool,
        /,
    ) -> None:
        """Only a run makes one."""
        self.links: Mapping[str, Link] = Frozen({link.name: link for link in _scenario.links})
        self.ramps = tuple(_ramps.names)
        self.queue_limits_veh: Mapping[str, float] = Frozen(_ramps.queue_limits)
        low, high = _ramps.rate_bounds_vphpl
        self.rate_bounds_vph: Mapping[str, tuple[float, float]] = Frozen(
            {name: (low * self.links[name].lanes, high * self.links[name].lanes) for name in self.ramps}
        )
        self.priority_bounds = _ramps.priority_bounds
        self.signals: Mapping[str, Signal] = Frozen({s.name: one_ring(s) for s in _scenario.signals})
        self.start_s, self.end_s, self.step_s = _scenario.start, _scenario.end, _step_s
        self._ramps, self._forecast, self._sumo = _ramps, _forecast, _sumo

    @cached_property
    def forecast(self) -> Scenario:
        """The scenario as it is expected: demand and turns in means of 5 minutes, with the forecast error."""
        return self._forecast()

    @cached_property
    def _model(self) -> Model:
        return Model(self.forecast, metered=self.ramps)


def forecast_model(site: Site) -> Model:
    """Return the forecast as the engine's arrays. Runs may share it, so it must not be changed."""
    return site._model


def in_sumo(site: Site) -> bool:
    return site._sumo


def ramp_table(site: Site) -> Ramps:
    return site._ramps


def queue_members(site: Site) -> Floats:
    """Return, by ramp and link, 1 where the ramp's queue stands on the link."""
    graph = Graph(site.links.values())
    rows = [np.isin(list(site.links), graph.approach(name)) for name in site.ramps]
    return np.array(rows, dtype=float).reshape(len(rows), len(site.links))


def whole_steps(site: Site, period_s: float) -> int:
    """Return the plant's steps in a period."""
    return max(round(period_s / site.step_s), 1)
