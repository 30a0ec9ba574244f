"""Take out of a plan the control that gains next to nothing, since it may do harm on another day."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from nodecontrol._compiled import Flags, Floats
from nodecontrol.design.search.problem import Search

_NEGLIGIBLE = 2e-5  # of the cost
_NUDGE = 1e-4
_MOST_TRIALS = 150


def rest_idle(search: Search, neutral: Floats, idle: Callable[[Floats], Flags]) -> None:
    """Return the variables that have no effect to ``neutral``. ``idle`` tells them after a run."""
    # A variable that was slid to its guard still acts, if only just.
    x = search.best.x + _NUDGE * (neutral - search.best.x)
    search.problem.evaluate(x)
    _try_neutral(search, neutral, np.flatnonzero(idle(x)), 1e-6)


def tidy(
    search: Search,
    neutral: Floats,
    idle: Callable[[Floats], Flags],
    series: Sequence[NDArray[np.intp]],
    trials: int,
) -> None:
    """Try ``neutral`` for everything, for each series of variables over time, and for each of their spells.

    A spell that is needed is tried in halves, as far as there are ``trials`` left.
    """
    rest_idle(search, neutral, idle)
    for own in [np.concatenate(series), *series]:
        search.effort.tick()
        _try_neutral(search, neutral, own, 10 * _NEGLIGIBLE)
    spells = []
    for own in series:
        active = np.flatnonzero(search.best.x[own] != neutral[own])
        spells += np.split(own[active], np.flatnonzero(np.diff(active) > 1) + 1) if active.size else []
    spells = sorted(spells, key=len)[:_MOST_TRIALS]
    for done, spell in enumerate(spells):
        search.effort.tick(done / len(spells))
        if not _try_neutral(search, neutral, spell, _NEGLIGIBLE) and len(spell) > 1 and len(spells) < trials:
            spells += np.array_split(spell, 2)
    rest_idle(search, neutral, idle)


def _try_neutral(search: Search, neutral: Floats, chosen: NDArray[np.intp], allowance: float) -> bool:
    before, x = search.best, search.best.x.copy()
    x[chosen] = neutral[chosen]
    if (x != before.x).any() and (not search.problem.runnable or search.problem.runnable(x)):
        point = search.evaluate(x)
        if point.excess <= before.excess and point.cost <= before.cost + allowance * abs(before.cost) + 1e-9:
            search.best = point
    return not (search.best.x[chosen] != neutral[chosen]).any()
