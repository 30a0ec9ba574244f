"""What is minimised, and the record of the points that were tried."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from nodecontrol._compiled import Floats
from nodecontrol.design.effort import Effort
from nodecontrol.design.expressions import Formula
from nodecontrol.design.network.evaluator import Day, Evaluator, Network

# In a point's merit, each constraint's excess counts this many times its weight.
PENALTY = 5.0
_ROUNDING = 1e-9  # an excess of less than this is none
_STEEPEST = 1e100


class Terms(NamedTuple):
    """Minimise ``cost`` with each ``excess`` at most 0. An excess is a share of its constraint's size."""

    cost: Any
    excess: Any = ca.DM(0, 1)
    weights: Any = ca.DM(0, 1)  # about what a whole unit of each excess is worth, in units of the cost


def named_symbols(network: Network, values: ca.MX, outputs: ca.MX) -> dict[str, ca.MX]:
    """Return the inputs and the outputs by name, in the shapes that `network_function` has."""
    inputs, size = network.inputs, network.shape[0] * network.shape[1]
    parts = [(kind, values[inputs.places[kind]], shape) for kind, shape in inputs.shapes.items()]
    parts += [(n, outputs[k * size : (k + 1) * size], network.shape) for k, n in enumerate(network.outputs)]
    return {name: ca.reshape(part, shape[::-1]).T for name, part, shape in parts}


class Goal:
    """The terms of one day as formulas of the variables, some parameters and the network's outputs.

    Args:
        values: the network's vector of values, from the variables and the parameters.
        terms: from the inputs and the outputs by name, and the parameters.
        sizes: of the variables and of the parameters.
    """

    def __init__(
        self,
        network: Network,
        values: Callable[[ca.MX, ca.MX], ca.MX],
        terms: Callable[[dict[str, ca.MX], ca.MX], Terms],
        sizes: tuple[int, int],
    ) -> None:
        x, p = ca.MX.sym("x", sizes[0]), ca.MX.sym("p", sizes[1])
        outputs = ca.MX.sym("outputs", len(network.outputs) * network.shape[0] * network.shape[1])
        self.values = Formula([x, p], [values(x, p)])
        self.terms = Formula([x, p, outputs], terms(named_symbols(network, values(x, p), outputs), p))


class Region(NamedTuple):
    """Where the variables may lie: between their bounds, and with ``sums @ x`` as it is at the start.

    Attributes:
        nearest: moves a point into the region, if it has ``sums``.
        tangent: the projection of a gradient onto the directions that keep the sums.
        blocks: variables with the same number are tied by the sums, so their steps are scaled alike.
    """

    low: Floats
    high: Floats
    sums: Any = None
    nearest: Callable[[Floats], Floats] | None = None
    tangent: Any = None
    blocks: NDArray[np.intp] | None = None

    def project(self, x: Floats) -> Floats:
        return self.nearest(x) if self.nearest else np.clip(x, self.low, self.high)


class Point(NamedTuple):
    x: Floats
    cost: float  # the mean of the days; infinite if it or a constraint is not a number
    excesses: Floats  # (days, constraints)
    weights: Floats  # by constraint, for one day's excess

    @property
    def excess(self) -> float:
        """That of the worst constraint, or 0 where all are kept."""
        worst = float(self.excesses.max(initial=0.0))
        return worst if worst > _ROUNDING else 0.0

    @property
    def rank(self) -> tuple[float, float]:
        return (self.excess if self.cost < np.inf else np.inf), self.cost

    def merit(self, penalty: float = PENALTY, margin: Floats | float = 0.0) -> float:
        """Return the cost plus a penalty on the excesses, by which points outside the constraints compare."""
        return self.cost + penalty * float((np.maximum(self.excesses + margin, 0.0) @ self.weights).sum())


@dataclass(frozen=True)
class Problem:
    """Minimise the mean cost of the days, and keep the constraints on each.

    Attributes:
        days: by default those of the evaluator's networks.
        slide: moves the variables that had no effect in the last run to where they start to have one.
        runnable: a point for which this is false may be passed through, but is never the best.
        margin: steps aim this far inside each constraint, which leaves room for rounding.
    """

    evaluator: Evaluator
    goal: Goal
    parameters: Floats = field(default_factory=lambda: np.zeros(0))
    days: Sequence[Day] | None = None
    slide: Callable[[Floats], Floats] | None = None
    runnable: Callable[[Floats], bool] | None = None
    margin: Floats | float = 0.005

    def values(self, x: Floats) -> Floats:
        return self.goal.values(x, self.parameters)[0]

    def evaluate(self, x: Floats) -> Point:
        outputs = self.evaluator.outputs(self.values(x), self.days)
        costs, excesses, weights = zip(
            *(self.goal.terms(x, self.parameters, own) for own in outputs), strict=True
        )
        cost, table = float(np.mean(costs)), np.array(excesses)
        sound = np.isfinite(cost) and (table < np.inf).all()
        return Point(
            x, cost if sound else np.inf, np.nan_to_num(table, posinf=0, neginf=-1), weights[0] / len(outputs)
        )

    def gradient(self, x: Floats, cost_bar: float, excess_bar: Floats) -> Floats:
        """Return the gradient of ``cost_bar * cost + sum(excess_bar * excesses)``."""
        goal, outputs = self.goal, self.evaluator.outputs(self.values(x), self.days)
        bars = [
            goal.terms.pull_back(x, self.parameters, own, np.array(cost_bar / len(outputs)), bar, 0 * bar)
            for own, bar in zip(outputs, excess_bar, strict=True)
        ]
        # A square root has no slope at zero, and in a long jam sensitivities can grow without bound.
        seeds = np.nan_to_num([bar[2] for bar in bars], posinf=0.0, neginf=0.0)
        with np.errstate(all="ignore"):
            values_bar = self.evaluator.gradient(seeds)
            gradient = goal.values.pull_back(x, self.parameters, values_bar)[0] + sum(bar[0] for bar in bars)
        return np.clip(np.nan_to_num(gradient), -_STEEPEST, _STEEPEST)


class Searchable(Protocol):
    """What a descent needs of a `Problem`."""

    @property
    def slide(self) -> Callable[[Floats], Floats] | None: ...
    @property
    def runnable(self) -> Callable[[Floats], bool] | None: ...
    @property
    def margin(self) -> Floats | float: ...
    def evaluate(self, x: Floats) -> Point: ...
    def gradient(self, x: Floats, cost_bar: float, excess_bar: Floats) -> Floats: ...


_P = TypeVar("_P", bound=Searchable)


class Search(Generic[_P]):
    """``best`` is the best point evaluated so far: within the constraints if any is, and then by cost."""

    def __init__(self, problem: _P, effort: Effort) -> None:
        self.problem, self.effort = problem, effort
        self._best: Point | None = None

    @property
    def best(self) -> Point:
        assert self._best is not None, "no point that can be run was evaluated"
        return self._best

    @best.setter
    def best(self, point: Point) -> None:
        self._best = point

    def evaluate(self, x: Floats) -> Point:
        point, runnable = self.problem.evaluate(x), self.problem.runnable
        if (self._best is None or point.rank < self._best.rank) and (not runnable or runnable(x)):
            self._best = point
        return point
