"""From a finished search to a plain design, what binds it, or why there is none."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nodecontrol._compiled import Floats
from nodecontrol.design.junction.goals import NOTHING
from nodecontrol.design.junction.problem import Point, Problem
from nodecontrol.design.junction.result import NodeDesign, SequenceVisit
from nodecontrol.design.junction.search import Search
from nodecontrol.errors import InfeasibleError
from nodecontrol.node.junction import Resource
from nodecontrol.node.solve import execute
from nodecontrol.node.strips import limit_names

_TIGHT = 1e-6


def describe(search: Search, *, batched: bool) -> NodeDesign:
    problem, junctions = search.problem, search.problem.junctions
    search.best = best = simplify(problem, search.best)
    size, _, n, _ = junctions.oriented.shape
    budget = np.array([snapshot.limits(best.green)[n:] for snapshot in problem.snapshots])
    designed = replace(junctions, priority=np.tile(best.priority, (size, 1)), budget=budget)
    flow = execute(designed).flow
    moved = flow.sum(axis=3) if junctions.has_classes else flow
    demand = junctions.oriented.sum(axis=(2, 3))
    served = np.divide(moved.sum(axis=2), demand, out=np.ones_like(demand), where=demand > 0)
    spent = np.any(
        [
            s.weights @ f.ravel() >= s.limits(best.green) * (1 - _TIGHT) - 1e-9 * s.limit_size * s.contested
            for s, f in zip(problem.snapshots, moved, strict=True)
        ],
        axis=0,
    )
    names = limit_names(n, budget.shape[1])
    weights = junctions.weights[0] if len(junctions.weights) == 1 else junctions.weights.swapaxes(0, 1)
    return NodeDesign(
        priority=best.priority.copy(),
        greens_s=best.green.copy() if best.green.size else None,
        resources=tuple(map(Resource, weights, budget.T if batched else budget[0].tolist())),
        flow=flow if batched else flow[0],
        served=served if batched else served[0],
        value=best.value + 0.0,
        status=search.status,
        bound=max(search.bound, best.value) + 0.0,
        starved=tuple(np.flatnonzero((served < _TIGHT).any(axis=0)).tolist()),
        binding=(*(names[k] for k in np.flatnonzero(spent)), *_binding(problem, best, moved)),
        marginal={name: _marginal(problem, best, k) if spent[k] else 0.0 for k, name in enumerate(names)},
        sequences=tuple(_visited(search, batched)),
        _hardest=designed.select([int(served.min(axis=1).argmin())]),
    )


def _visited(search: Search, batched: bool) -> Iterator[SequenceVisit]:
    for courses, (outcome, point) in search.visits.items():
        taken = tuple(s.sequence(c) for s, c in zip(search.problem.snapshots, courses, strict=True))
        value = point.value if outcome.solved and not point.violation else None
        yield SequenceVisit(taken if batched else taken[0], value)


def simplify(problem: Problem, best: Point) -> Point:
    """Choose, among designs as good, one without needlessly extreme priorities."""
    variables, point = problem.variables, best

    def attempt(priority: Floats) -> bool:
        nonlocal point
        other = problem.point(np.clip(priority, variables.low, variables.high), point.green)
        if other.violation or other.value < best.value - 1e-10 * problem.size:
            return False
        point = other
        return True

    ranks = np.argsort(best.priority)
    for count in range(len(ranks) - 1, 0, -1):
        lower = np.isin(np.arange(len(ranks)), ranks[:count])
        below, above = point.priority[ranks[count - 1 : count + 1]]
        if below >= 0.01 * above:
            continue
        lifted = [above / ratio * (point.priority / below if below else 1.0) for ratio in (1, 10, 100)]
        lifted += [0.0, *(lifted[0] / ratio for ratio in (1e4, 1e6, 1e9, 1e12) if below * ratio < above)]
        any(attempt(np.where(lower, option, point.priority)) for option in lifted)
    for i in np.flatnonzero(point.priority == 0):
        own, top = np.arange(len(ranks)) == i, point.priority.max()
        any(attempt(np.where(own, top / ratio, point.priority)) for ratio in (1, 2, 10))
    if point.priority.any():
        attempt(np.exp(variables.shift_inside(variables.log(point.priority))) * (point.priority > 0))
    for bound in (variables.low, variables.high):
        attempt(np.where(np.isclose(point.priority, bound, rtol=_TIGHT, atol=0), bound, point.priority))
    return point


def _binding(problem: Problem, best: Point, flow: Floats) -> list[str]:
    variables = problem.variables
    free = variables.low < variables.high
    at_low, at_high = (
        np.isclose(best.priority, b, rtol=_TIGHT, atol=0) for b in (variables.low, variables.high)
    )
    # Only ratios matter, so a positive bound holds nothing back unless an opposite one stops a rescaling.
    wedged = (at_low & (variables.low > 0)).any() and (at_high & (variables.high > 0)).any()
    names = [f"priority[{i}] >= low" for i in np.flatnonzero(free & at_low & (wedged | (variables.low == 0)))]
    names += [f"priority[{i}] <= high" for i in np.flatnonzero(free & at_high & wedged)]
    near = _TIGHT * variables.green_total
    names += [f"min_green_s[{k}]" for k in np.flatnonzero(best.green <= variables.green_low + near)]
    # A stage may also be held by the others' minimum greens, which are named already.
    own = (
        variables.green_high < variables.green_total - variables.green_low.sum() + variables.green_low - near
    )
    names += [f"max_green_s[{k}]" for k in np.flatnonzero(own & (best.green >= variables.green_high - near))]
    priority = variables.positive(best.priority)
    for goal, moved in zip(problem.goals, flow, strict=True):
        margin = goal.evaluate(moved.reshape(1, -1), priority[None], best.green[None])[1][0]
        names += [goal.names[k] for k in np.flatnonzero(margin <= _TIGHT)]
    return list(dict.fromkeys(names))


def _marginal(problem: Problem, best: Point, limit: int) -> float:
    """Return the multiplier of a limit that is raised a little.

    An optimum usually lies on a guard, where multipliers are not unique. The step picks those of more supply.
    """
    wanted = max(s.weights[limit] @ s.demand.ravel() for s in problem.snapshots)
    if wanted == 0:
        return 0.0
    level = np.mean([min(s.limits(best.green)[limit], wanted) for s in problem.snapshots])
    raised = problem.with_more(limit, 1e-5 * max(level, 0.1 * wanted))
    search = Search(raised)
    search.climb(raised.point(best.priority, best.green), steps=3, roam=False)
    solved = [visit for visit in search.visits.values() if visit.outcome.solved and not visit.point.violation]
    if not solved:
        return np.nan
    price = float(max(solved, key=lambda visit: visit.point.value).outcome.price[limit])
    return float(f"{price:.5g}") if abs(price) * wanted > 1e-4 * problem.size else 0.0


def infeasibility(search: Search) -> InfeasibleError:
    """Name constraints that conflict, by dropping each in turn that the conflict does not need."""
    problem, kept = search.problem, dict(search.problem.constraints)
    for name in list(kept):
        rest = {other: rule for other, rule in kept.items() if other != name}
        if rest:
            trial = Search(problem.aimed_at(NOTHING, rest), effort=search.effort).run()
            if trial.best.violation and (trial.bound == -np.inf or search.bound > -np.inf):
                kept, search = rest, trial
    names = " together with ".join(kept)
    remedy = f"Relax {'it' if len(kept) == 1 else 'one of them'}, or widen the bounds of the variables."
    if search.bound == -np.inf:
        return InfeasibleError(f"No design within the bounds can keep {names}. {remedy}")
    return InfeasibleError(
        f"No design was found that keeps {names}, though one may exist: the nearest misses by "
        f"{search.best.violation:.2g} of the constraint's size. {remedy}"
    )
