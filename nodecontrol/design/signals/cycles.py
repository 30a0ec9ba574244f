"""The cycles that the user's bounds and rule allow."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from nodecontrol._compiled import Floats
from nodecontrol.design.signals.variables import Timings
from nodecontrol.errors import InfeasibleError

CycleRule = Literal["common", "half", "own"]

_RUNG = 1.1


class CycleRules:
    """``zones`` are the places of signals that must share a cycle."""

    def __init__(
        self,
        timings: Timings,
        rule: CycleRule,
        bounds: tuple[float, float],
        zones: Sequence[Sequence[int]],
        *,
        coarse: bool,
    ) -> None:
        self.timings, self.rule, self.bounds = timings, rule, bounds
        self.zones = [np.array(zone) for zone in zones]
        self.zoned = np.isin(range(len(timings.signals)), [k for zone in zones for k in zone])
        self._ratio = _RUNG**2 if coarse else _RUNG
        self._zone_bounds = [self._bounds_of(zone) for zone in self.zones]

    def _bounds_of(self, zone: NDArray[np.intp]) -> tuple[float, float]:
        timings, present = self.timings, self.timings.cycles(self.timings.present)
        ranges = {
            timings.signals[k].name: (
                [
                    min(max(timings.spaces[k].nearest_cycle(c), self.bounds[0]), self.bounds[1])
                    for c in (0, np.inf)
                ]
                if timings.free["cycle"][k]
                else [present[k]] * 2
            )
            for k in zone
        }
        needy, bound = max(ranges, key=lambda n: ranges[n][0]), min(ranges, key=lambda n: ranges[n][1])
        if ranges[needy][0] > ranges[bound][1]:
            raise InfeasibleError(
                f"Signals '{needy}' and '{bound}' cannot share a zone: the first is locked or bound to a "
                "cycle of at least "
                f"{ranges[needy][0]:g} s, and the second to at most "
                f"{ranges[bound][1]:g} s. "
                "Part them, widen their bounds, or time a signal that is locked."
            )
        return ranges[needy][0], ranges[bound][1]

    def fallback(self) -> Floats:
        """Return a point within all the rules, near the present one, without a search."""
        timings = self.timings
        present = timings.cycles(timings.present)
        cycles = min(self.options(), key=lambda option: abs(option - present).sum())
        greens = [space.scaled(space.present, c) for space, c in zip(timings.spaces, cycles, strict=True)]
        return timings.with_signals(timings.present, greens, cycles)

    def options(self) -> list[Floats]:
        """Return each signal's cycle at each rung of a ladder of common cycles."""
        timings, (low, high) = self.timings, self.bounds
        present = timings.cycles(timings.present)
        free = [space for space, own in zip(timings.spaces, timings.free["cycle"], strict=True) if own]
        if not free:
            return [present]
        shortest, longest = ([space.nearest_cycle(end) for space in free] for end in (0, np.inf))
        if self.rule != "own":
            low = min(max(low, *shortest), high)
            high = max(min(high, min(longest) * (2 if self.rule == "half" else 1)), low)
        rungs = math.ceil(math.log(high / low, self._ratio))
        ladder = np.geomspace(low, high, max(rungs, 1) + 1)
        # Even cycles can be halved. Those of the signals as they stand keep a tie to any that are locked.
        common = {*np.clip(2 * np.round(ladder / 2), low, high), *_most_common(present, 3)}

        def cycles(c: float) -> Floats:
            halved = [self.rule == "half" and c % 2 == 0 and s.nearest_cycle(c) < c for s in timings.spaces]
            own = [
                space.nearest_cycle(c / 2 if half else c)
                for space, half in zip(timings.spaces, halved, strict=True)
            ]
            found = np.where(timings.free["cycle"], own, present)
            for zone, ends in zip(self.zones, self._zone_bounds, strict=True):
                found[zone] = np.clip(c, *ends)
            return found

        options = {tuple(cycles(c)) for c in common if low <= c <= high}
        allowed = [option for option in map(np.array, sorted(options)) if self._keeps_rules(option)]
        if not allowed and not self.allowed(timings.present):
            needy, bound = (
                free[int(np.argmax(shortest))].signal.name,
                free[int(np.argmin(longest))].signal.name,
            )
            raise InfeasibleError(
                f"No cycle from {self.bounds[0]:g} to {self.bounds[1]:g} s suits all signals under the rule "
                f"'{self.rule}': '{needy}' needs at least {max(shortest):g} s, and the maximum greens of "
                f"'{bound}' allow at most {min(longest):g} s. Widen the bounds or the greens, or lock a "
                "signal."
            )
        return allowed or [present]

    def allowed(self, x: Floats) -> bool:
        """Whether a point keeps the minimum greens and the user's rules for cycles."""
        timings = self.timings
        moving = timings.free["splits"] | timings.free["cycle"]
        greens = all(
            s.allows(g) for s, g, own in zip(timings.spaces, timings.greens(x), moving, strict=True) if own
        )
        return greens and self._keeps_rules(timings.cycles(x))

    def _keeps_rules(self, cycles: Floats) -> bool:
        if any(np.ptp(cycles[zone]) for zone in self.zones):
            return False
        cycles = cycles[self.timings.free["cycle"]]
        shares = {"common": [1.0], "half": [0.5, 1.0]}.get(self.rule)
        if not cycles.size:
            return True
        in_step = shares is None or np.isin(cycles / cycles.max(), shares).all()
        return bool(in_step and self.bounds[0] <= cycles.min() and cycles.max() <= self.bounds[1])


def _most_common(values: Floats, count: int) -> Floats:
    unique, counts = np.unique(np.round(values), return_counts=True)
    return unique[np.argsort(-counts, kind="stable")[:count]]
