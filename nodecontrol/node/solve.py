"""Solve one junction with its trace, or a batch for its flows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nodecontrol._compiled import Floats
from nodecontrol.node import kernel
from nodecontrol.node.junction import Junctions, Resource, arrange, check_junctions
from nodecontrol.node.layout import Layout, NodeShape, Work, lay_out, workspace
from nodecontrol.node.trace import Event, Mode, NodeSolution


def solve_node(
    demand: ArrayLike,
    split: ArrayLike,
    supply: ArrayLike,
    priority: ArrayLike,
    restriction: ArrayLike | None = None,
    resources: Sequence[Resource] = (),
) -> NodeSolution:
    """Run the automaton of a junction with M inputs, N outputs and C classes.

    Args:
        demand: (M,) or (M, C), what each input would send.
        split: (M, N) or (M, N, C), the share of it bound for each output.
        supply: (N,), what each output can take. May be infinite.
        priority: (M,), the rate at which each input claims supply. Inputs at 0 share what the others leave.
        restriction: (M, N, N, 2). ``[i, blocker, blocked]`` is the interval (low, high) of the lanes from
            ``i`` to ``blocked`` that a queue for ``blocker`` takes. None is full FIFO.
        resources: budgets that movements share, such as green time.
    """
    return traced(check_junctions(demand, split, supply, priority, restriction, resources, batched=False))


def traced(junction: Junctions) -> NodeSolution:
    """Solve a batch of one, and keep its events."""
    run = execute(junction)
    oriented = junction.oriented[0] if junction.has_classes else junction.oriented[0, ..., 0]
    events, modes = _trace(junction, run, oriented)
    return NodeSolution(
        flow=run.flow[0],
        demand=oriented,
        restriction=None if junction.restriction is None else junction.restriction[0],
        resources=tuple(map(Resource, junction.weights[0], junction.budget[0].tolist())),
        events=events,
        modes=modes,
    )


def solve_nodes(
    demand: ArrayLike,
    split: ArrayLike,
    supply: ArrayLike,
    priority: ArrayLike,
    restriction: ArrayLike | None = None,
    resources: Sequence[Resource] = (),
) -> Floats:
    """Return the flows of a batch of junctions: `solve_node` with a leading batch axis on each array.

    The restriction, and a resource's weights or budget, may leave that axis out to hold for all.
    """
    # The kernel checks each junction as it reads it, since a pass in numpy would cost as much as the solve.
    given = arrange(demand, split, supply, priority, restriction, resources, batched=True, scan=False)
    size, m, n, _ = given.split.shape
    layout, weights, intervals = _one_node(m, n, given.restriction, given.weights)
    count = given.demand.shape[2]
    flow = np.empty((size, m, n, count))
    valid = kernel.flow_batch(
        layout, _plain(given.demand), _plain(given.split), _plain(_limits(given.supply, given.budget)),
        _plain(given.priority), weights, intervals, workspace(layout), None if count == 1 else count,
        np.empty(m * n), flow,
    )  # fmt: skip
    if not valid:  # the slow way names the fault
        return execute(
            check_junctions(demand, split, supply, priority, restriction, resources, batched=True)
        ).flow
    return flow if given.has_classes else flow[..., 0]


class Run(NamedTuple):
    """The flows of a batch, and the solver's record of its last junction."""

    flow: Floats
    layout: Layout
    work: Work
    events: int


class NodeGradient(NamedTuple):
    oriented: Floats  # (M, N, C)
    supply: Floats
    priority: Floats
    budget: Floats


def execute(junctions: Junctions) -> Run:
    size, m, n, _ = junctions.oriented.shape
    layout, weights, intervals = _one_node(m, n, junctions.restriction, junctions.weights)
    demand = junctions.oriented.sum(axis=3).reshape(size, m * n)
    limit, priority = _plain(_limits(junctions.supply, junctions.budget)), _plain(junctions.priority)
    work, served = workspace(layout), np.empty((size, m * n))
    events = kernel.solve_batch(layout, _plain(demand), limit, priority, weights, intervals, work, served)
    flow = junctions.oriented * served.reshape(size, m, n, 1)
    return Run(flow if junctions.has_classes else flow[..., 0], layout, work, events)


class RepeatedSolver:
    """Solves one junction again and again, at other priorities and limits: supplies, then budgets."""

    def __init__(self, junction: Junctions) -> None:
        _, m, n, _ = junction.oriented.shape
        self._demand = junction.oriented[0].sum(axis=2).ravel()
        self._layout, self._weights, self._intervals = _one_node(m, n, junction.restriction, junction.weights)
        self._work = workspace(self._layout)

    def flows(self, priority: Floats, limit: Floats) -> Floats:
        """Return (rows, M * N), all classes together, for rows of priorities and limits."""
        return self._solve(priority, limit)[0]

    def spent(self, priority: Floats, limit: Floats) -> list[tuple[int, float]]:
        """Return the limits that one run with positive priorities spends, in order, each with its time."""
        events, work = self._solve(priority[None], limit[None])[1], self._work
        return list(zip(work.event_limit[:events].tolist(), work.event_time[:events].tolist(), strict=True))

    def _solve(self, priority: Floats, limit: Floats) -> tuple[Floats, int]:
        demand = np.tile(self._demand, (len(priority), 1))
        served = np.empty_like(demand)
        events = kernel.solve_batch(
            self._layout, demand, _plain(limit), _plain(priority), self._weights, self._intervals,
            self._work, served,
        )  # fmt: skip
        return demand * served, events


def _one_node(m: int, n: int, restriction: Floats | None, weights: Floats) -> tuple[Layout, Floats, Floats]:
    """Return the layout, and each row's weights and intervals; none where all share the layout's."""
    rows, k = weights.shape[:2]
    outputs = [[(i * n + j, 1.0) for i in range(m)] for j in range(n)]
    resources = [[(move, 0.0) for move in range(m * n)]] * k
    blank = None if restriction is None else np.zeros((n, n, 2))
    layout = lay_out([NodeShape([n] * m, outputs + resources, [blank] * m)])
    weights = np.hstack([np.ones((rows, m * n)), weights.reshape(rows, k * m * n)])
    intervals = np.empty((0, 0, 2)) if restriction is None else restriction.reshape(-1, m * n * n, 2)
    if len(weights) == 1:
        layout.use_weight[:], weights = weights[0], weights[:0]
    if len(intervals) == 1:
        layout.intervals[:], intervals = intervals[0], intervals[:0]
    return layout, _plain(weights), _plain(intervals)


def _limits(supply: Floats, budget: Floats) -> Floats:
    return np.hstack([supply, budget]) if budget.size else supply


def _plain(array: Floats) -> Floats:
    """One memory layout for all callers means one compilation."""
    return np.require(array, requirements=["C", "W"])


def node_gradient(junction: Junctions, flow_bar: ArrayLike) -> NodeGradient:
    """Return the gradient of ``sum(flow_bar * flow)`` for a batch of one, by the compiled adjoint."""
    run = execute(junction)
    oriented = junction.oriented[0]
    m, n, _ = oriented.shape
    class_bar = np.asarray(flow_bar, dtype=float).reshape(oriented.shape)
    demand = oriented.sum(axis=2, keepdims=True)
    mix = np.divide(oriented, demand, out=np.full_like(oriented, 1 / oriented.shape[2]), where=demand > 0)
    mean_bar = (class_bar * mix).sum(axis=2, keepdims=True)
    bar, limit_bar, priority_bar = mean_bar.flatten(), np.zeros(n + junction.budget.shape[1]), np.zeros(m)
    kernel.pull_back_last(
        run.layout, run.events, demand.ravel(), junction.priority[0].copy(), run.work, bar, limit_bar,
        priority_bar,
    )  # fmt: skip
    oriented_bar = bar.reshape(m, n, 1) + (class_bar - mean_bar) * run.work.served.reshape(m, n, 1)
    return NodeGradient(oriented_bar, limit_bar[:n], priority_bar, limit_bar[n:])


def _trace(junction: Junctions, run: Run, oriented: Floats) -> tuple[tuple[Event, ...], tuple[Mode, ...]]:
    """Merge the solver's log of spent limits with the inputs' time limits."""
    work, (m, n) = run.work, oriented.shape[:2]
    priority, demand = junction.priority[0], oriented.reshape(m, n, -1).sum(axis=2)
    total = demand.sum(axis=1)
    late = total >= priority * kernel.NEVER
    pace = np.where(late, priority.max() or 1.0, priority)
    horizon = total / pace
    final_open = work.open.reshape(m, n) if run.events else np.ones((m, n))

    # Entries are (round, time, rank, index). At a tie the solver finishes inputs first.
    log = [(int(late[i]), horizon[i], 0, i) for i in range(m) if (demand[i] * final_open[i]).any()]
    for e in range(run.events):
        turn = int(work.event_round[e])
        log.append((turn, work.event_time[e] / (pace.max() if turn else 1.0), 1, e))
    log.sort()

    # Going back from the end, each drop gives the lanes that were open before it.
    before, lanes = [], final_open.copy()
    for _, _, rank, e in reversed(log):
        if rank:
            drops = slice(work.drop_start[e], work.drop_start[e + 1])
            np.add.at(lanes.reshape(-1), work.drop_move[drops], work.drop_open[drops])
        before.append(lanes.copy())

    spread = (m, n) + (1,) * (oriented.ndim - 2)
    events: list[Event] = []
    modes: list[Mode] = []
    past: dict[str, frozenset[int]] = dict.fromkeys(("input", "output", "resource"), frozenset())
    offset = max((time for turn, time, _, _ in log if turn == 0), default=0.0)
    for (turn, time, rank, index), lanes in zip(log, reversed(before), strict=True):
        end = float(time + turn * offset)
        if rank == 0:
            event = Event(end, "input", index)
        else:
            limit = int(work.event_limit[index])
            event = Event(end, "output", limit) if limit < n else Event(end, "resource", limit - n)
        running = (late == turn) & (horizon > 0) & ~np.isin(np.arange(m), list(past["input"]))
        progress = np.divide(lanes, horizon[:, None], out=np.zeros((m, n)), where=running[:, None])
        start = events[-1].time if events else 0.0
        rate = oriented * progress.reshape(spread)
        modes.append(Mode(start, end, past["input"], past["output"], past["resource"], rate))
        events.append(event)
        past[event.kind] |= {event.index}
    return tuple(events), tuple(modes)
