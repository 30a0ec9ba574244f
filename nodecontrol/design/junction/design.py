"""Choose a junction's priorities and green times."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nodecontrol._compiled import Floats
from nodecontrol.design.junction.arguments import (
    SNAPSHOT_HINT,
    check_counts,
    check_effort,
    check_snapshots,
    ranged,
)
from nodecontrol.design.junction.explain import describe, infeasibility
from nodecontrol.design.junction.goals import (
    FAIRNESS,
    Expression,
    Objective,
    minimum_service,
    nearness,
    own_objective,
    weighted_flow,
)
from nodecontrol.design.junction.problem import Problem
from nodecontrol.design.junction.result import NodeDesign
from nodecontrol.design.junction.search import Search
from nodecontrol.design.junction.variables import GreenTimes, check_variables
from nodecontrol.errors import InputError, suggest
from nodecontrol.node.junction import Junctions, Resource

_OBJECTIVES = ("throughput", "fairness", "target")


def design_node(
    demand: ArrayLike,
    split: ArrayLike,
    supply: ArrayLike,
    priority_bounds: tuple[ArrayLike, ArrayLike] = (0.0, 1.0),
    restriction: ArrayLike | None = None,
    objective: str | Expression = "throughput",
    *,
    resources: Sequence[Resource] = (),
    green: GreenTimes | None = None,
    weights: ArrayLike | None = None,
    class_weights: ArrayLike | None = None,
    target: ArrayLike | None = None,
    min_service: ArrayLike = 0.0,
    constraints: Mapping[str, Expression] | None = None,
    over: str = "mean",
    effort: float = 1.0,
    seed: int = 0,
) -> NodeDesign:
    """Maximise an objective over a junction's priorities, its green times, or both.

    Args:
        demand, split, supply, restriction, resources: as in `solve_node`. For many snapshots, give them a
            leading axis as in `solve_nodes`; an (M, N) split then holds for all.
        priority_bounds: (low, high), each a number or one per input. Only ratios of priorities matter, so
            the default leaves them free. Equal bounds fix a priority.
        objective: "throughput"; "fairness", the least share served of any input; "target", minus the
            absolute error from ``target``; or a function of ``x`` that returns a CasADi expression in
            ``x.flow``, ``x.class_flow``, ``x.priority`` and ``x.greens_s``. It may also read the numbers
            ``x.demand``, (M, N), and ``x.snapshot``.
        green: a signal whose green times are variables too.
        weights: (M,), (M, N) or (M, N, C), on the flows of "throughput" or the errors of "target".
        class_weights: (C,), such as persons per vehicle. They multiply ``weights``.
        target: flows by input (M,), movement (M, N) or class (M, N, C), with NaN for "any". For many
            snapshots it has their leading axis.
        min_service: the least share of its demand that each input must send, from 0 to 1.
        constraints: names, each with a function of ``x`` that returns a comparison, such as
            ``{"ramp": lambda x: x.flow[1, 0] <= 600}``. All constraints hold in every snapshot. In
            them, as in an objective, a priority of 0 appears as a vanishing positive number.
        over: "mean" or "worst" of the snapshots.
        effort: scales how many LPs and NLPs the search may solve.
        seed: of the search's random starts.

    Raises:
        InfeasibleError: if no design was found that keeps the constraints. It names those that conflict.
    """
    junctions, batched = check_snapshots(demand, split, supply, restriction, resources)
    junctions, variables = check_variables(junctions, priority_bounds, green)
    if over not in ("mean", "worst"):
        raise InputError(f"over is {over!r}; it must be 'mean' or 'worst'.")
    if over == "worst" and not batched:
        raise InputError(f"over is 'worst', but there is one snapshot. {SNAPSHOT_HINT}")
    aim = _objective(junctions, batched, objective, weights, class_weights, target)
    rules = _constraints(len(variables.low), min_service, constraints)
    effort = check_effort(effort, seed)

    search = Search(
        Problem(junctions, variables, aim, rules, worst=over == "worst"), effort=effort, seed=seed
    ).run()
    if search.best.violation:
        raise infeasibility(search)
    if search.best.value == -np.inf:
        raise InputError(
            "objective is infinite or NaN at every design tried. Guard its logarithms and divisions."
        )
    return describe(search, batched=batched)


def _objective(
    junctions: Junctions, batched: bool, objective: Any, weights: Any, class_weights: Any, target: Any
) -> Objective:
    name = objective if isinstance(objective, str) else None
    if name not in _OBJECTIVES and not callable(objective):
        raise InputError(
            f"objective is {objective!r}; it must be one of {_OBJECTIVES} or a function."
            f"{suggest(objective, _OBJECTIVES)}"
        )
    if (name == "target") != (target is not None):
        raise InputError("objective='target' and target= go together. Give both or neither.")
    if name in (None, "fairness"):
        if weights is not None or class_weights is not None:
            raise InputError(
                "weights and class_weights apply only to 'throughput' and 'target'. Remove them."
            )
        return FAIRNESS if name else own_objective(objective)

    shape = junctions.oriented.shape[1:]
    if name == "target":
        target = check_counts("target", target, junctions, batched)
        shape = target.shape[1:]
    weight = ranged("weights", 1.0 if weights is None else weights, *(shape[:k] for k in (1, 2, 3)))
    spread: Floats = np.broadcast_to(weight.reshape(weight.shape + (1,) * (len(shape) - weight.ndim)), shape)
    if class_weights is not None:
        if len(shape) < 3:
            raise InputError("class_weights needs a target for each class, of shape (M, N, C).")
        spread = spread * ranged("class_weights", class_weights, shape[2:])
    return nearness(target, spread) if name == "target" else weighted_flow(spread)


def _constraints(inputs: int, min_service: Any, own: Any) -> dict[str, Expression]:
    shares = ranged("min_service", min_service, (inputs,), most=1.0).tolist()
    rules = {f"min_service[{i}]": minimum_service(i, share) for i, share in enumerate(shares) if share}
    own = {} if own is None else own
    if not isinstance(own, Mapping) or not all(isinstance(k, str) and callable(v) for k, v in own.items()):
        raise InputError(
            "constraints must map names to functions, as {'ramp': lambda x: x.flow[1, 0] <= 600}."
        )
    for name in rules.keys() & own.keys():
        raise InputError(f"constraints[{name!r}] has the name of a built-in constraint. Rename it.")
    return rules | dict(own)
