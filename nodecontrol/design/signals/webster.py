"""Webster's method, and the degree of saturation of each movement."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from nodecontrol._compiled import Floats
from nodecontrol.design.sampling import busy_steps, mean_move_flows
from nodecontrol.design.signals.greens import GreenSpace
from nodecontrol.engine.budgets import Budget
from nodecontrol.engine.model import Model
from nodecontrol.errors import InputError
from nodecontrol.network.arguments import check_number, require
from nodecontrol.network.parts import Move
from nodecontrol.network.plan import Plan
from nodecontrol.network.rules import Range
from nodecontrol.network.scenario import Scenario
from nodecontrol.network.signal import Signal, Timing, cycle_form

CYCLE_BOUNDS_S = (30.0, 150.0)
_TYPICAL_GREEN_SHARE = 0.45  # of the traffic that a permitted movement yields to, before any plan is known


class Loads:
    """The flow ratio of each green budget: the share of the cycle that its traffic needs.

    Args:
        steps: those to take the mean demand of; by default all that have traffic. A program that runs for a
            part of them has the demand of that part.
        flows: passenger cars a second on each of the model's movements, in place of those of its demand.
    """

    def __init__(self, model: Model, steps: slice | None = None, flows: Floats | None = None) -> None:
        self.model, self.flows = model, mean_move_flows(model, steps) if flows is None else flows
        self.weights = np.ones(len(model.links))  # of each lane group's delay
        self.budgets: dict[str, list[Budget]] = defaultdict(list)
        self._flows: dict[str, Floats] = {}
        for r, budget in enumerate(model.budgets):
            if budget.kind != "green":
                continue
            self.budgets[budget.name].append(budget)
            if len(model.resources.period) and budget.name not in self._flows:
                within = range(model.grid.steps)[steps] if steps else busy_steps(model)
                first, end = np.clip(model.resources.period[r], within.start, within.stop)
                own = slice(int(first), int(end))
                self._flows[budget.name] = (
                    mean_move_flows(model, own) if own.stop > own.start else 0 * self.flows
                )

    def flows_at(self, signal: str) -> Floats:
        """Return the passenger cars a second on each of the model's movements, while a program runs."""
        return self._flows.get(signal, self.flows)

    def move_flows(self) -> dict[Move, float]:
        """Return the same for each of the scenario's movements, over all the steps."""
        index = self.model.move_index
        return {
            move: sum(self.flows[index[part]] for part in parts) for move, parts in self.model.parts.items()
        }

    def ratio(self, budget: Budget) -> float:
        flows = self.flows_at(budget.name)
        return sum(weight * flows[self.model.move_index[move]] for move, weight in budget.weights.items())

    def efficiency(self, budget: Budget, green_share: float) -> float:
        """Return what a second of permitted green is worth, if the opposing traffic passes in this share.

        Its queue leaves first, and offers few gaps. After that it comes at its own rate.
        """
        model, flows, share = self.model, self.flows_at(budget.name), max(green_share, 0.05)
        by_lanes: dict[str, float] = defaultdict(float)
        for move in budget.foes:
            by_lanes[move[0]] += flows[model.move_index[move]]
        opposing = sum(by_lanes.values())
        ratio = max(
            (flow / model.links[model.index[name]].diagram.capacity for name, flow in by_lanes.items()),
            default=0.0,
        )
        clear = max(share - ratio, 0.0) / max(1 - ratio, 1e-9) / share
        queued = opposing / min(max(ratio, 1e-9), share)
        return budget.unopposed * float(
            clear * np.exp(-budget.gap_s * opposing) + (1 - clear) * np.exp(-budget.gap_s * queued)
        )

    def stage_ratios(self, signal: Signal) -> Floats:
        """Return each stage's critical flow ratio. Traffic with several stages adds only what they lack."""
        needs = []
        for budget in self.budgets[signal.name]:
            move, permitted = budget.moves[0], self.efficiency(budget, _TYPICAL_GREEN_SHARE)
            row = [
                1.0 if move in s.protected else permitted if move in s.permitted else 0.0
                for s in signal.stages
            ]
            needs.append((np.array(row), self.ratio(budget)))
        ratios = np.zeros(len(signal.stages))
        for worth, ratio in sorted(needs, key=lambda need: (np.count_nonzero(need[0]), -need[1])):
            if (lacking := ratio - worth @ ratios) > 0 and worth.any():
                shares = (worth == worth.max()) * (ratios + 1e-3)
                ratios += min(lacking / worth.max(), 1.0) * shares / shares.sum()
        return ratios

    def saturation(self, timings: Mapping[str, Timing]) -> dict[tuple[str, Move], float]:
        """Return, by signal and movement, demand over its capacity, in its most loaded lane group."""
        result: dict[tuple[str, Move], float] = defaultdict(float)
        for signal in self.model.scenario.signals:
            point = [*timings.get(signal.name, signal.timing).greens_s, 1.0]
            cycle = float(cycle_form(signal) @ point)
            by_group: dict[str, list[tuple[Budget, Floats]]] = defaultdict(list)
            for budget in self.budgets[signal.name]:
                shares = np.zeros(2)  # protected, permitted
                for window in budget.windows:
                    shares[int(window.permitted)] += (
                        max(float((window.end - window.start) @ point), 0.0) / cycle
                    )
                by_group[next(iter(budget.weights))[0]].append((budget, shares))
            for own in by_group.values():
                # Movements that share lanes take turns at them.
                degree = sum(
                    self.ratio(b) / max(min(s[0] + s[1] * self.efficiency(b, s[1]), 1.0), 1e-3)
                    for b, s in own
                )
                for move in (move for budget, _ in own for move in budget.moves):
                    result[signal.name, move] = max(result[signal.name, move], float(degree))
        return result


def lost_s(signal: Signal) -> float:
    """Return the green that a stage loses; its intergreen is lost as well."""
    return signal.start_lost_s - signal.end_gain_s


def webster_cycle(space: GreenSpace, ratios: Floats) -> float:
    """Return (1.5 L + 5) / (1 - Y) along the critical rings, or infinity where demand exceeds capacity.

    A stage whose minimum green is more than its traffic needs adds that green to the numerator, in place of
    its ratio to Y. Otherwise it would take its surplus from the busy stages.
    """
    critical = [k for rings in space.barriers for k in max(rings, key=lambda ring: ratios[ring].sum())]
    fixed = space.low >= space.high
    lost = sum(space.intergreen[k] + (space.low[k] if fixed[k] else lost_s(space.signal)) for k in critical)
    free = [k for k in critical if not fixed[k]]
    loads, least = ratios[free], space.low[free] - lost_s(space.signal)
    if loads.sum() >= 1:
        return np.inf
    cycle = (1.5 * lost + 5) / (1 - loads.sum())
    for _ in range(len(free) + 1):  # as the cycle grows, fewer minimums bind
        binds = least > loads * cycle
        cycle = (1.5 * lost + 5 + least[binds].sum()) / (1 - loads[~binds].sum())
    return float(cycle)


def webster_greens(space: GreenSpace, ratios: Floats, cycle_s: float) -> Floats:
    """Return greens whose effective lengths are in proportion to the critical flow ratios."""
    return space.proportional(np.full(len(ratios), lost_s(space.signal)), ratios, cycle_s)


def webster_plan(scenario: Scenario, *, cycle_bounds_s: tuple[float, float] = CYCLE_BOUNDS_S) -> Plan:
    """Time each signal on its own by Webster's method, from the mean demand. Offsets stay as they are.

    Args:
        scenario: the roads, the traffic and the signals.
        cycle_bounds_s: the shortest and the longest cycle, as far as the bounds on the greens allow.
    """
    require(scenario, Scenario, "scenario", "read_scenario(path)")
    if not (isinstance(cycle_bounds_s, Sequence) and len(cycle_bounds_s) == 2):
        raise InputError(
            f"The cycle bounds are {cycle_bounds_s!r}; they must be a pair, (shortest, longest)."
        )
    check_number("The shortest cycle", cycle_bounds_s[0], Range(0, 1000))
    check_number("The longest cycle", cycle_bounds_s[1], Range(cycle_bounds_s[0], 1000))
    return webster_timings(Loads(Model(scenario)), [GreenSpace(s) for s in scenario.signals], cycle_bounds_s)


def webster_timings(loads: Loads, spaces: list[GreenSpace], cycle_bounds_s: tuple[float, float]) -> Plan:
    timings = {}
    for space in spaces:
        if space.consistent:
            ratios = loads.stage_ratios(space.signal)
            cycle = space.nearest_cycle(round(float(np.clip(webster_cycle(space, ratios), *cycle_bounds_s))))
            greens = space.rounded(webster_greens(space, ratios, cycle), cycle)
            timings[space.signal.name] = Timing(tuple(greens.tolist()), space.signal.offset_s)
    return Plan(timings=timings)
