"""The periods of a day that each get a plan: as the user gives them, or from the day's flows."""

from collections.abc import Sequence

import numpy as np

from nodecontrol._compiled import Floats
from nodecontrol.errors import InputError
from nodecontrol.network.arguments import listed
from nodecontrol.network.clock import DAY_S, Time, clock, seconds
from nodecontrol.network.profile import mean_over
from nodecontrol.network.scenario import Scenario

BIN_S = 900.0
MOST_PERIODS = 24
_MOST_PROPOSED = 6
_SHORTEST_BINS = 4  # a change of plan upsets coordination for some minutes
_WORTHWHILE = 0.03  # of the day's variance, that a further period must explain
_CHANCE = 1.5  # and this much for each source, where counts on a root scale have a variance of 0.25


def counted(scenario: Scenario) -> tuple[Floats, Floats]:
    """Return the edges of its quarter hours, and the vehicles of each source in them."""
    inner = np.arange(np.floor(scenario.start / BIN_S) + 1, scenario.end / BIN_S - 1e-9) * BIN_S
    edges = np.concatenate([[scenario.start], inner, [scenario.end]])
    flows = [mean_over(profile, edges) for profile in scenario.demand_vph.values()] or [0 * edges[1:]]
    return edges, np.transpose(flows) * BIN_S / 3600


def period_starts(scenario: Scenario, given: Sequence[Time] | None) -> list[float]:
    """The first is the scenario's own start."""
    if given is None:
        return _proposed(scenario)
    times = [seconds(own) for own in listed("periods", given)]
    times = [own + DAY_S * (own < scenario.start and own + DAY_S < scenario.end) for own in times]
    if outside := [clock(own) for own in times if not scenario.start <= own < scenario.end]:
        raise InputError(
            f"periods: {outside[0]} lies outside the scenario, which runs from {clock(scenario.start)} to "
            f"{clock(scenario.end)}. Give the time at which each period starts."
        )
    starts = sorted({scenario.start, *times})
    if len(starts) > MOST_PERIODS or np.diff([*starts, scenario.end]).min() < BIN_S / 3:
        raise InputError(f"periods: there may be {MOST_PERIODS}, each of at least 5 minutes. Give fewer.")
    return starts


def _proposed(scenario: Scenario) -> list[float]:
    """Cut the day where that makes the flows within each period most alike."""
    edges, counts = counted(scenario)
    size = int(np.flatnonzero(counts.sum(axis=1)).max(initial=0)) + 1  # the time to clear is no period
    roots = np.sqrt(counts[:size])
    sums, squares = (np.cumsum(np.vstack([0 * roots[:1], own]), axis=0) for own in (roots, roots**2))
    spread = np.full((size + 1, size + 1), np.inf)  # by first bin and end
    for first in range(size):
        ends = np.arange(first + min(_SHORTEST_BINS, size), size + 1)
        means = (sums[ends] - sums[first]) ** 2 / (ends - first)[:, None]
        spread[first, ends] = (squares[ends] - squares[first] - means).sum(axis=1)
    best, cuts = spread[0], [[0]] * (size + 1)
    least_gain = _WORTHWHILE * best[size] + _CHANCE * roots.shape[1]
    for _ in range(_MOST_PROPOSED - 1):
        totals = best[:, None] + spread
        if totals[:, size].min() > best[size] - least_gain:
            break
        best, cuts = totals.min(axis=0), [[*cuts[k], k] for k in totals.argmin(axis=0).tolist()]
    return edges[cuts[size]].tolist()
