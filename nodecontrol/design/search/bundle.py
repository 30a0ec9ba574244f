"""A trust-region bundle method, in which CasADi's QP solver chooses each step.

Each point that is tried gives a linear piece of the cost, and of each constraint that is near its limit: that
of the mode sequence there. The QP minimises the highest piece of the cost, within the region and the pieces
of the constraints. A step that the simulation does not confirm still adds the pieces that it met.

Its constants were chosen on the tests' corridors and on I-80.
"""

from typing import Any, NamedTuple

import numpy as np

from nodecontrol._compiled import Floats
from nodecontrol.design.search.pieces import Pieces
from nodecontrol.design.search.problem import PENALTY, Point, Region, Search

_CONFIRMED, _WELL_CONFIRMED = 0.02, 0.5  # shares of the gain that the pieces promised
_NEGLIGIBLE = 1e-7  # of the cost
_SHORTEST = 1e-6  # of the first reach
_MOST_PENALTY = 1e6
_OVERTIME = 3  # times the simulations, for as long as the point is outside the constraints


class Refined(NamedTuple):
    point: Point
    prices: Floats  # (days, constraints): what the cost gains for a unit of excess
    converged: bool  # no step near the point promises a gain


def refine(search: Search, region: Region, x: Floats, simulations: int, radius: Any) -> Refined:
    """Improve on ``x`` for about this many simulations, with first steps of at most ``radius``."""
    problem, first = search.problem, search.problem.evaluator.simulations
    penalty, margin, pieces = PENALTY, problem.margin, Pieces(problem, len(x))
    reach, last = radius * np.ones(len(x)), np.zeros(len(x))

    def slid(point: Point, allowance: float) -> Point:
        if problem.slide is None:
            return point
        moved = search.evaluate(region.project(problem.slide(point.x)))
        return moved if moved.merit(penalty, margin) <= point.merit(penalty, margin) + allowance else point

    centre = search.evaluate(region.project(x))
    trial = centre = slid(centre, 10 * _NEGLIGIBLE * abs(centre.cost))
    prices = np.zeros_like(centre.excesses)
    for tried in range(_OVERTIME * simulations if centre.cost < np.inf else 0):
        spent = max(problem.evaluator.simulations - first, tried)
        if spent >= simulations * (_OVERTIME if centre.excess else 1):
            break
        search.effort.tick(min(spent / simulations, 1.0))
        if trial.cost < np.inf:
            pieces.learn(trial, centre)
        if (step := pieces.step(centre, region, reach, penalty)) is None:
            break
        merit, prices = centre.merit(penalty, margin), step.prices
        promised = merit - step.merit
        if (
            promised <= _NEGLIGIBLE * abs(centre.cost) * (not centre.excess)
            or (reach < _SHORTEST * radius).all()
        ):
            if not centre.excess or penalty >= _MOST_PENALTY:
                return Refined(centre, prices, not centre.excess)
            penalty, reach = 10 * penalty, np.maximum(reach, radius / 10)
            continue
        trial = search.evaluate(region.project(centre.x + step.change))
        gained = merit - trial.merit(penalty, margin)
        if gained <= _CONFIRMED * promised:
            reach *= 0.6 if gained < -promised else 0.9
            continue
        if step.short and trial.excess:
            penalty = min(2 * penalty, _MOST_PENALTY)
        # A variable that turns back has passed a kink of its own.
        reach *= np.where(step.change * last < 0, 0.6, 1.0) * (
            1.5 if gained > _WELL_CONFIRMED * promised else 1.0
        )
        trial = centre = slid(trial, 0.01 * gained)
        last = step.change
    return Refined(centre, prices, False)
