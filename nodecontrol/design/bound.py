"""A lower bound on delay, from the linear relaxation of the cell model.

Each flow is the least of several linear terms. The relaxation asks only that it be below each of them, so
it may hold traffic anywhere and share junctions in any way, and it never suffers a capacity drop. Every
run under any priorities and meter rates is one of its solutions, and so none has less delay than its best.
"""

import threading
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from nodecontrol._compiled import Floats
from nodecontrol.design.effort import Effort
from nodecontrol.engine.gradient import delay_weights
from nodecontrol.engine.model import Model
from nodecontrol.engine.state import initial_state

MAX_VARIABLES = 60_000
UNASKED_S, ASKED_S = 4.0, 120.0  # that HiGHS may take over all days


class Relaxed(NamedTuple):
    delay: float | None  # weighted hours; None where there is no bound
    reason: str = ""  # why there is none
    infeasible: bool = False  # no control at all keeps the queue limits


def obstacle(models: Sequence[Model]) -> str:
    """Return why these days get no bound, or nothing."""
    model = models[0]
    if model.is_ltm.any() or any(budget.kind in ("green", "yield") for budget in model.budgets):
        return "the relaxation covers freeway links only, and this network has streets or signals"
    states = (int(model.roads.cell_start[-1]) + len(model.moves) + len(model.sources)) * model.classes
    if (variables := 2 * states * model.grid.steps * len(models)) > MAX_VARIABLES:
        return (
            f"the relaxation would have {variables:,} variables, and the limit is {MAX_VARIABLES:,}. "
            "A shorter window or a longer step makes it smaller"
        )
    return ""


class Relaxation:
    """Starts solving each day at once. HiGHS is deaf to Ctrl-C, so it runs in a thread of its own."""

    def __init__(
        self, models: Sequence[Model], queue_limits: Mapping[str, float], effort: Effort, most_s: float
    ) -> None:
        self._effort = effort
        self._days: list[Relaxed] = []
        self._limited = bool(queue_limits)
        # CasADi's objects are made here, since only calling them is safe in another thread.
        self._work = []
        # The simplex method is faster, but can lose its way in this program, most of all if infeasible.
        methods, each_s = ("simplex", "ipm"), min(effort.left_s, most_s / len(models))
        for model in models:
            program = _Program(model, queue_limits)
            matrix = ca.DM(sparse.csc_matrix(program.matrix))
            self._work.append((program, matrix, [_highs(matrix, method, each_s) for method in methods]))
        self._thread = threading.Thread(target=self._solve, daemon=True)
        self._thread.start()

    def wait(self) -> Relaxed:
        """Return the mean of the days. Each may have a plan of its own, which only lowers the bound."""
        while self._thread.is_alive():
            self._effort.tick()
            self._thread.join(0.1)
        failed = [day for day in self._days if day.delay is None]
        if failed or len(self._days) < len(self._work):
            return failed[0] if failed else Relaxed(None, "HiGHS failed on the relaxation")
        return self._days[0]._replace(delay=sum(day.delay or 0.0 for day in self._days) / len(self._days))

    def _solve(self) -> None:
        for program, matrix, solvers in self._work:
            if self._effort.status != "finished":
                return
            bounds = {"lba": program.low, "uba": program.high, "lbx": 0, "ubx": np.inf}
            for solver in solvers:
                solution = solver(g=program.cost, a=matrix, **bounds)
                status = solver.stats()["return_status"]
                if status in ("Optimal", "Infeasible", "Time limit reached"):
                    break
            if status == "Infeasible" and self._limited:
                self._days.append(Relaxed(None, "no control can keep the queue limits", infeasible=True))
            elif status == "Time limit reached":
                self._days.append(
                    Relaxed(None, "the relaxation was not solved in time. With --bound it has longer")
                )
                return
            elif status != "Optimal":
                self._days.append(Relaxed(None, f"HiGHS did not solve the relaxation ({status.lower()})"))
            else:
                self._days.append(Relaxed(max(float(solution["cost"]) + program.constant, 0.0)))


def _highs(matrix: ca.DM, method: str, time_limit_s: float) -> ca.Function:
    highs = {
        "output_flag": False,
        "time_limit": max(time_limit_s, 0.1),
        "solver": method,
        "simplex_dual_edge_weight_strategy": 1,  # Devex, which is several times quicker here
    }
    return ca.conic("relaxation", "highs", {"a": matrix.sparsity()}, {"highs": highs, "error_on_fail": False})


class _Program:
    """A step's variables are its flows (out of cells, fronts and origins), and then the state after it."""

    def __init__(self, model: Model, queue_limits: Mapping[str, float]) -> None:
        roads, schedule, classes, steps = model.roads, model.schedule, model.classes, model.grid.steps
        links, moves, cells = len(model.links), len(model.moves), int(roads.cell_start[-1])
        size = cells + moves + len(model.sources)
        first, last = roads.cell_start[:-1].astype(int), roads.cell_start[1:].astype(int) - 1
        cell_link, move_link = (
            np.repeat(np.arange(links), last - first + 1),
            model.layout.move_input.astype(int),
        )
        fronts, origins = cells + np.arange(moves), np.arange(cells + moves, size)
        inner = np.setdiff1d(np.arange(cells), last)
        onward = np.flatnonzero(roads.move_target < links)

        def table(rows: Any, columns: Any, count: int, values: Any = 1.0) -> Any:
            return sparse.csr_array(
                (np.broadcast_to(values, len(rows)), (rows, columns)), shape=(count, size)
            )

        def each(matrix: Any) -> Any:
            return sparse.kron(matrix, sparse.eye_array(classes), format="csr")

        def summed(matrix: Any) -> Any:
            return sparse.kron(matrix, np.ones((1, classes)), format="csr")

        entering = table(
            np.concatenate([inner + 1, first[roads.move_target[onward]], first[roads.source_link]]),
            np.concatenate([inner, fronts[onward], origins]),
            size,
        )
        in_cell = table(np.arange(cells), np.arange(cells), cells)
        content = in_cell + table(last[move_link], fronts, cells)
        in_front = table(move_link, fronts, links)
        forward, backward = roads.forward[cell_link], roads.backward[cell_link]
        capacity = roads.capacity * schedule.capacity_share[schedule.incident_row]
        arrivals = np.zeros((steps, size * classes))
        arrivals[:, (cells + moves) * classes :] = schedule.demand[schedule.demand_row]
        # Held vehicles: a cell's content before the step less its free flow, and fronts and origins after it.
        held_before = each(table(cell_link, np.arange(cells), links))
        held_flow = each(table(cell_link, np.arange(cells), links, -1 / forward))
        held_after = each(in_front + table(roads.source_link, origins, links))

        self._initial, self._steps = initial_state(model).row[: size * classes], steps
        self._rows: list[Any] = []
        self._bounds: list[tuple[Floats, Floats]] = []
        identity = sparse.eye_array(size * classes)
        self._add(arrivals, each(sparse.eye_array(size) - entering), -identity, identity, equal=True)
        step, move, c = np.indices((steps, moves, classes)).reshape(3, -1)
        turning = (
            (step * size + fronts[move]) * classes + c,
            (2 * step * size + last[move_link[move]]) * classes + c,
        )
        self._rows[0] -= sparse.csr_array(
            (schedule.split[schedule.split_row].ravel(), turning), shape=self._rows[0].shape
        )
        self._add(0.0, each(in_cell), each(-sparse.diags_array(forward) @ in_cell))
        self._add(capacity[:, cell_link], summed(entering[:cells]))
        self._add(
            backward * roads.jam[cell_link],
            summed(entering[:cells]),
            summed(sparse.diags_array(backward) @ content),
        )
        self._add(capacity, summed(table(move_link, fronts, links, roads.move_headway)))
        self._add(roads.front, summed(table(np.arange(links), last, links)), summed(in_front))
        for budget in model.budgets:
            if budget.kind == "shared" and budget.weights:
                used = [cells + model.move_index[move] for move in budget.weights]
                weights = table([0] * len(used), used, 1, list(budget.weights.values()))
                self._add(budget.rate * model.grid.step_s, summed(weights))
        for name, limit in queue_limits.items():
            own = sparse.csr_array(np.repeat(model.queue_members([name]).T, classes, axis=1))
            self._add(limit, own @ held_flow, own @ held_before, own @ held_after)

        self.matrix = sparse.vstack(self._rows)
        self.low, self.high = (np.concatenate(side) for side in zip(*self._bounds, strict=True))
        weights = delay_weights(model)
        cost = np.tile(np.concatenate([weights @ held_flow, weights @ held_after]), (steps, 1))
        cost[:-1, size * classes :] += weights @ held_before
        self.cost, self.constant = cost.ravel(), float(weights @ held_before @ self._initial)

    def _add(
        self, bound: Any, flow: Any, before: Any = None, after: Any = None, *, equal: bool = False
    ) -> None:
        """At each step, bound ``flow @ flows + before @ (state before it) + after @ (state after it)``."""
        zero = sparse.csr_array(flow.shape)
        before, after = (zero if part is None else part for part in (before, after))
        now = sparse.kron(sparse.eye_array(self._steps), sparse.hstack([flow, after]), format="csr")
        earlier = sparse.kron(
            sparse.eye_array(self._steps, k=-1), sparse.hstack([zero, before]), format="csr"
        )
        high = np.array(np.broadcast_to(bound, (self._steps, flow.shape[0])), dtype=float)
        high[0] -= before @ self._initial
        self._rows.append(now + earlier)
        self._bounds.append((high.ravel() if equal else np.full(high.size, -np.inf), high.ravel()))
