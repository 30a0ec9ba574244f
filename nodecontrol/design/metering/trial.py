"""The plans and the priority meter side by side, on random days that none of them was made for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nodecontrol.design.estimate import Estimate, estimate

TOLERATED_EXCESS = 0.1  # of a queue limit, in 9 runs of 10
_WORTHWHILE = 0.01
_RUNNABLE = ("priority_meter", "rates")  # no meter runs the plan of priorities as it is


@dataclass(frozen=True)
class Trial:
    """Tables are by ``baseline``, ``priorities``, ``rates`` or ``priority_meter``, and then by run.

    Attributes:
        plant: ``model`` or ``sumo``.
        delay_veh_h: of each run.
        queue_veh_per_lane: the longest at any metered ramp.
        queue_excess_share: the most by which a ramp's queue passed its limit.
        days: the real day of each run, where the road has any.
    """

    plant: str
    delay_veh_h: Mapping[str, tuple[float, ...]]
    queue_veh_per_lane: Mapping[str, tuple[float, ...]]
    queue_excess_share: Mapping[str, tuple[float, ...]]
    days: tuple[str, ...] = ()
    _rates_off: bool = False  # the rates only turn off the meters that run today

    @property
    def runs(self) -> int:
        return len(self.delay_veh_h["baseline"])

    def change(self, name: str) -> Estimate:
        """Return the change of delay against the baseline, as a share, with its 95% interval."""
        return self._change(name, "baseline")

    def _change(self, name: str, over: str) -> Estimate:
        """The interval is that of a ratio of means, since a gain grows with a day's delay."""
        before, after = np.array(self.delay_veh_h[over]), np.array(self.delay_veh_h[name])
        scale = max(before.mean(), 1e-3)
        share = (after - before).mean() / scale
        return estimate(list(share + (after - before - share * (scale + before - before.mean())) / scale))

    @property
    def recommended(self) -> str:
        """``priority_meter``, ``rates`` or ``none``: the largest sure gain, within the limits if any is."""
        if self._rates_off and self._gains("rates"):
            return "priority_meter" if self._gains("priority_meter", over="rates") else "none"
        gains = [name for name in _RUNNABLE if self._gains(name)]
        return min(
            gains, key=lambda name: (not self._keeps_limits(name), self.change(name).mean), default="none"
        )

    def _gains(self, name: str, over: str = "baseline") -> bool:
        """Runs on one real day are not independent, so each such day must gain by itself."""
        if name not in self.delay_veh_h:
            return False
        change, saved = self._change(name, over), np.subtract(self.delay_veh_h[over], self.delay_veh_h[name])
        by_day = all(saved[np.array(self.days) == day].sum() > 0 for day in set(self.days))
        return bool(change.mean <= -_WORTHWHILE and change.high < 0 and by_day)

    def _runs_over(self, name: str) -> int:
        return int(np.greater(self.queue_excess_share[name], TOLERATED_EXCESS).sum())

    def _keeps_limits(self, name: str) -> bool:
        return self._runs_over(name) <= self.runs / 10

    def summary(self) -> dict[str, Any]:
        """Return the means, and each run's delay, as plain values."""
        figures = {
            name: {
                "delay_veh_h": float(np.mean(delays)),
                "delay_change": self.change(name)._asdict(),
                "runs_delay_veh_h": list(delays),
                "max_queue_veh_per_lane": max(self.queue_veh_per_lane[name]),
                "runs_over_queue_limit": self._runs_over(name),
            }
            for name, delays in self.delay_veh_h.items()
        }
        return {"plant": self.plant, "runs": self.runs} | figures
