"""The linear pieces of a problem that a search has met, and the step that is best on them."""

from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nodecontrol._compiled import Floats
from nodecontrol.design.expressions import constant, heeding_ctrl_c
from nodecontrol.design.search.problem import Point, Problem, Region

_COST = -1  # the row of the cost. Those of the constraints count through each day's in turn.
_NEAR = 0.02  # a constraint with more room than this gets no piece
_MISJUDGED = 0.2  # of a constraint's change; a larger error means that another piece holds there
_MOST_NEW, _KEPT = 8, 30
_OPTIONS = {"highs": {"output_flag": False, "simplex_iteration_limit": 100_000}, "error_on_fail": False}


class Step(NamedTuple):
    change: Floats
    merit: float  # that the pieces promise
    prices: Floats  # (days, constraints): what the cost gains for a unit of excess
    short: bool  # it leaves a constraint unmet


class Pieces:
    """Each piece is the cost or one constraint in one mode sequence: ``slope @ x + level``."""

    def __init__(self, problem: Problem, size: int) -> None:
        self._problem = problem
        self._rows, self._slopes, self._levels = np.zeros(0, np.intp), np.zeros((0, size)), np.zeros(0)

    def learn(self, point: Point, centre: Point) -> None:
        """Add the cost's piece at a point, and those of the near constraints that were misjudged most."""
        values = _values(point)
        expected = np.full(len(values), -np.inf)
        np.maximum.at(expected, self._rows, self._at(centre) + self._slopes @ (point.x - centre.x))
        error, excesses = abs(values - expected)[:-1], values[:-1]
        wrong = error > _MISJUDGED * abs(values - _values(centre))[:-1] + 1e-7
        rows = np.flatnonzero(wrong & (excesses > -_NEAR))
        rows = np.append(_COST, rows[np.argsort(-np.minimum(error, excesses + _NEAR)[rows])[:_MOST_NEW]])
        seeds = np.arange(len(excesses)).reshape(point.excesses.shape)
        slopes = np.array(
            [self._problem.gradient(point.x, row == _COST, 1.0 * (seeds == row)) for row in rows]
        )
        self._rows, self._slopes = np.append(self._rows, rows), np.vstack([self._slopes, slopes])
        self._levels = np.append(self._levels, values[rows] - slopes @ point.x)

    def step(self, centre: Point, region: Region, reach: Floats, penalty: float) -> Step | None:
        """Return the best step within ``reach``, or None if the solver fails. Forget unused pieces."""
        margins = np.append(np.broadcast_to(self._problem.margin, centre.excesses.shape), -centre.cost)
        weights = np.append(penalty * np.tile(centre.weights, len(centre.excesses)), 1.0)
        rows, owner = np.unique(self._rows, return_inverse=True)
        slopes, levels = self._slopes * reach, self._at(centre) + margins[self._rows]
        # Each row is scaled by the most that a step can change it.
        unit = _highest(
            np.maximum(abs(slopes).sum(axis=1), 1e-12 / weights[self._rows] * weights.max()), owner
        )
        worth = weights[rows] * unit
        scale = max(worth[0], 1e-6 * worth.max())
        box = np.maximum((region.low - centre.x) / reach, -1), np.minimum((region.high - centre.x) / reach, 1)
        sums = None if region.sums is None else region.sums * (reach / reach.max())
        found = _solve(slopes / unit[owner, None], levels / unit[owner], owner, worth / scale, box, sums)
        if found is None:
            return None
        change, duals = found
        after = _values(centre) + margins
        after[rows] = _highest(levels + slopes @ change, owner)
        prices = np.zeros(len(after))
        np.add.at(prices, self._rows, duals * scale / unit[owner])

        keep = (duals > 1e-9) | (levels == _highest(levels, owner)[owner])
        keep[-_KEPT:] = True
        self._rows, self._slopes, self._levels = self._rows[keep], self._slopes[keep], self._levels[keep]
        merit = centre.cost + after[-1] + np.maximum(after[:-1], 0) @ weights[:-1]
        short = bool((after[:-1] > 1e-9).any())
        return Step(change * reach, merit, prices[:-1].reshape(centre.excesses.shape), short)

    def _at(self, centre: Point) -> Floats:
        """Return each piece's value at the centre, moved so that a row's best fits there and none lies above.

        The functions are not convex, so a piece from afar can pass above the truth. It then counts as far
        below.
        """
        true = _values(centre)[self._rows]
        error, owner = abs(true - self._slopes @ centre.x - self._levels), self._rows - _COST
        return true - error - _highest(-error, owner)[owner]


def _values(point: Point) -> Floats:
    return np.append(point.excesses, point.cost)


def _highest(values: Floats, owner: NDArray[np.intp]) -> Floats:
    highest = np.full(owner.max(initial=-1) + 1, -np.inf)
    np.maximum.at(highest, owner, values)
    return highest


def _solve(
    slopes: Floats,
    levels: Floats,
    owner: NDArray[np.intp],
    worth: Floats,
    box: tuple[Floats, Floats],
    sums: sparse.sparray | None,
) -> tuple[Floats, Floats] | None:
    """Minimise ``worth @ top``, where each top is above its pieces and, but for the first, above 0.

    Return the step and the pieces' multipliers. The QP has no curvature: a proximal term gave no better steps
    than the box does, and made every solver slower or less sure.
    """
    slopes = np.where(abs(slopes) > 1e-8, slopes, 0.0)
    sums = sparse.csr_array((0, slopes.shape[1]) if sums is None else sums)
    free = np.flatnonzero((box[0] < box[1]) & (slopes.any(axis=0) | (abs(sums).sum(axis=0) > 0)))
    tops = sparse.csr_array((-np.ones(len(owner)), (range(len(owner)), owner)))
    matrix = constant(sparse.block_array([[sparse.csr_array(slopes[:, free]), tops], [sums[:, free], None]]))
    fixed, size = np.zeros(sums.shape[0]), matrix.size2()
    with heeding_ctrl_c():
        solver = ca.conic("step", "highs", {"h": ca.Sparsity(size, size), "a": matrix.sparsity()}, _OPTIONS)
        found = solver(
            g=np.append(np.zeros(len(free)), worth),
            a=matrix,
            lba=np.append(np.full(len(levels), -np.inf), fixed),
            uba=np.append(-levels, fixed),
            lbx=np.concatenate([box[0][free], [-np.inf], np.zeros(len(worth) - 1)]),
            ubx=np.append(box[1][free], np.full(len(worth), np.inf)),
        )
    if not solver.stats()["success"]:
        return None
    change = np.zeros(slopes.shape[1])
    change[free] = found["x"].full().ravel()[: len(free)]
    return change, found["lam_a"].full().ravel()[: len(levels)]
