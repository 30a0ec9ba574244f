"""The features that have no exact treatment."""

from collections.abc import Iterator

from nodecontrol.engine.wiring import Wiring
from nodecontrol.errors import InputError
from nodecontrol.network.plan import Plan, plan_faults, with_timings
from nodecontrol.network.rules import raise_any
from nodecontrol.network.scenario import Scenario
from nodecontrol.network.signal import is_actuated

MAX_EVENTS = 200_000_000  # some minutes
_SHORTEST_M = 0.001
_OTHERS = "or use the engine cells or ltm."


class NoExactSolutionError(InputError):
    """The exact engine cannot run this scenario. ``faults`` names each feature and its link."""


def obstacles(scenario: Scenario, plan: Plan | None = None) -> list[str]:
    """Return why the exact engine would refuse this scenario, or nothing. It does not simulate."""
    plan = Plan() if plan is None else plan
    raise_any(plan_faults(plan, scenario))
    return find_obstacles(Wiring(with_timings(scenario, plan)), plan)


def find_obstacles(wiring: Wiring, plan: Plan) -> list[str]:
    found = [
        *_on_links(wiring),
        *_speed_limits(wiring, plan),
        *_at_junctions(wiring),
        *_programs(wiring),
        *_too_many_changes(wiring),
    ]
    return list(dict.fromkeys(found))


def _on_links(wiring: Wiring) -> Iterator[str]:
    for link in wiring.scenario.links:
        if link.capacity_drop:
            yield (
                f"link '{link.name}' has a capacity drop, which has no exact treatment: how soon it sets in "
                f"depends on the cells. Set capacity_drop to 0, {_OTHERS}"
            )
        if link.length_m < _SHORTEST_M:
            yield (
                f"link '{link.name}' is {link.length_m:g} m long, so what it holds is lost in rounding. Make "
                f"it at least {_SHORTEST_M:g} m, {_OTHERS}"
            )


def _programs(wiring: Wiring) -> Iterator[str]:
    for signal in wiring.scenario.signals:
        if is_actuated(signal) or signal.start is not None:
            yield (
                f"signal '{signal.name}' is actuated, or switched by time of day: this engine has only fixed "
                f"timings. Give it one, {_OTHERS}"
            )


def _speed_limits(wiring: Wiring, plan: Plan) -> Iterator[str]:
    for name, limits in plan.speed_limits_kph.items():
        if min(limits.values) / 3.6 < wiring.scenario.graph.link[name].diagram.free_speed:
            yield (
                f"link '{name}' has a speed limit, which has no exact treatment: it changes the diagram of "
                f"the vehicles on their way. Lower the link's free speed instead, {_OTHERS}"
            )


def _at_junctions(wiring: Wiring) -> Iterator[str]:
    restricted = {item.link for item in wiring.scenario.restrictions}
    for group in wiring.groups:
        if group.intervals is None:
            continue
        # With waiting space, each turn blocks only itself.
        if group.owner in restricted or group.intervals.sum() != len(group.intervals):
            yield (
                f"link '{group.owner}' has partial FIFO, which has no exact treatment: its flows change with "
                f"the queue that they cause. Remove its restrictions and its movements' lanes, {_OTHERS}"
            )
        else:
            yield (
                f"link '{group.owner}' has waiting space, or turns that can pass each other in a shared "
                "lane, which has no exact treatment: its flows change steadily as that space fills. Give the "
                f"turns lanes of their own, or the same green and no waiting space, {_OTHERS}"
            )
    for budget in wiring.budgets:
        for source, target in budget.moves if budget.foes else ():
            yield (
                f"link '{source}' gives way on the turn to '{target}', which has no exact treatment: its "
                f"capacity changes steadily with the recent opposing flow. Protect the turn, {_OTHERS}"
            )


def _too_many_changes(wiring: Wiring) -> Iterator[str]:
    scenario = wiring.scenario
    span = scenario.end - scenario.start
    changes = sum(2 * len(signal.stages) * span / signal.cycle_s for signal in scenario.signals)
    if changes > MAX_EVENTS:
        yield (
            f"the signals change {changes:,.0f} times; the limit is {MAX_EVENTS:,} events. Shorten the run, "
            f"{_OTHERS}"
        )
