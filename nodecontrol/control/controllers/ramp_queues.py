"""What every meter knows of its own ramp: its queue, its arrivals, and the rates that it can run."""

import numpy as np

from nodecontrol._compiled import Floats
from nodecontrol.control.protocol import Action, Observation
from nodecontrol.control.site import Site, queue_members

_ARRIVALS_MEMORY_S = 120.0


class RampQueues:
    """Arrays are by ramp, and hold what the last `update` saw."""

    def __init__(self, site: Site) -> None:
        self._names, self._members = site.ramps, queue_members(site)
        self._link = [list(site.links).index(name) for name in site.ramps]
        self.low, high = np.array([site.rate_bounds_vph[name] for name in site.ramps]).T
        self.high = np.maximum(np.minimum(high, [site.links[k].capacity_vph for k in site.ramps]), self.low)
        self.limit = np.array([site.queue_limits_veh.get(name, np.inf) for name in site.ramps])
        self.flow, self.queue, self.arrivals = np.zeros((3, len(site.ramps)))
        self._vehicles: Floats | None = None

    def update(self, seen: Observation, period_s: float) -> bool:
        """Return whether anything has been measured yet."""
        before, self._vehicles = self._vehicles, self._members @ seen.vehicles.array
        if before is None:
            return False
        self.flow, self.queue = seen.flow_vph.array[self._link], self._members @ seen.queue_veh.array
        arrived = self.flow + (self._vehicles - before) * 3600 / period_s
        self.arrivals += min(period_s / _ARRIVALS_MEMORY_S, 1.0) * (arrived - self.arrivals)
        return True

    def aims(self, share: float) -> Floats:
        return np.where(np.isfinite(self.limit), share, 1.0) * self.limit

    def holding(self, aims_veh: Floats, within_s: float) -> Floats:
        """Return the rates that bring the queues to these lengths in this time."""
        return self.arrivals + (self.queue - aims_veh) * 3600 / within_s

    def action(self, rates_vph: Floats) -> Action:
        return Action(rates_vph=dict(zip(self._names, rates_vph.tolist(), strict=True)))
