"""What an agency asks of a plan of rates: long spells on and off, and small steps between rates."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nodecontrol._compiled import Flags, Floats
from nodecontrol.network.arguments import check_number
from nodecontrol.network.rules import Range


class RateRules(NamedTuple):
    max_change_vphpl: float = 300.0  # between two intervals in which a meter is on
    min_on_min: float = 15.0
    min_off_min: float = 10.0  # between two spells

    def checked(self) -> "RateRules":
        check_number("The largest change of rate", self.max_change_vphpl, Range(10, math.inf))
        for what, minutes in (("on", self.min_on_min), ("off", self.min_off_min)):
            check_number(f"The shortest time {what}", minutes, Range(0, 10_080, hint="It is in minutes."))
        return self


def spells(on: Flags) -> list[tuple[int, int]]:
    """Return the first interval of each spell, and the one past its last."""
    return [
        (first, end) for first, end in np.flatnonzero(np.diff(on, prepend=False, append=False)).reshape(-1, 2)
    ]


def lengthened(on: Flags, edges_s: Floats, rules: RateRules) -> Flags:
    """Return one ramp's intervals on, with short spells made longer and short breaks closed."""
    on, shortest_s = on.copy(), min(60 * rules.min_on_min, edges_s[-1] - edges_s[0]) - 1e-6
    while True:
        own = spells(on)
        breaks = [(a[1], b[0]) for a, b in pairwise(own)]
        if short := [(a, b) for a, b in breaks if edges_s[b] - edges_s[a] < 60 * rules.min_off_min - 1e-6]:
            on[slice(*short[0])] = True
        elif short := [(a, b) for a, b in own if edges_s[b] - edges_s[a] < shortest_s]:
            first, end = short[0]
            # In turn after it, where its queue is let go, and before it.
            on[end if first == 0 or (end < len(on) and (end - first) % 2) else first - 1] = True
        else:
            return on


def gradual(rates: Floats, on: Flags, step: Floats) -> Floats:
    """Return rates near these, by interval and ramp, that change by at most ``step`` within a spell."""
    joined = on & np.roll(on, 1, axis=0)
    reach = np.cumsum(np.where(joined, np.minimum(step, span := np.ptp(rates)), span), axis=0)

    def lowest(values: Floats) -> Floats:
        forward = np.minimum.accumulate(values - reach) + reach
        return np.minimum(forward, np.minimum.accumulate((values + reach)[::-1])[::-1] - reach)

    smooth = (lowest(rates) - lowest(-rates)) / 2
    return np.where(abs(smooth - rates) > 1e-11, smooth, rates)
