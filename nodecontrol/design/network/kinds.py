"""Each kind of input: what it names, its range, and where it stands in a scenario or a plan."""

import math
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple

from nodecontrol.errors import InputError, suggest
from nodecontrol.network.clock import seconds
from nodecontrol.network.parts import Incident, Link, Movement
from nodecontrol.network.plan import PLAN_RANGES, Plan, plan_faults
from nodecontrol.network.profile import Profile, as_profile, changes
from nodecontrol.network.rules import Range
from nodecontrol.network.scenario import Scenario
from nodecontrol.network.signal import Signal, Timing, is_actuated

NEXT_TO_NONE = 1e-12  # the engine keeps a place only for a drop or a turn that is not zero
_LINK_RANGES = {field.name: field.metadata["range"] for field in fields(Link) if field.metadata}


class Setting(NamedTuple):
    scenario: Scenario
    plan: Plan


class Kind(NamedTuple):
    """A *key* names one column of the input. Its value is a profile if the input is timed, else a number."""

    timed: bool
    allowed: Range
    keys: Callable[[Scenario, Any], list[Any]]  # those of a user's name; raises InputError
    present: Callable[[Setting, Any], Any]
    assign: Callable[[Setting, Mapping[Any, Any]], Setting]
    # From the present value, the one with which the network is laid out. `tables` starts from that.
    stand_in: Callable[[Any], Any] | None = None


def _link(scenario: Scenario, name: Any) -> list[str]:
    if not isinstance(name, str):
        raise InputError(f"{name!r} is not a link's name.")
    if problem := scenario.graph.unknown(name):
        raise InputError(problem)
    return [name]


def _planned(table: str, default: Callable[[Scenario, str], float], stand_in: float) -> Kind:
    def keys(scenario: Scenario, name: Any) -> list[str]:
        if not isinstance(name, str):
            raise InputError(f"{name!r} is not a name.")
        one: dict[str, Any] = {table: {name: 1.0}}
        for fault in plan_faults(Plan(**one), scenario):
            raise InputError(fault.problem if name in fault.problem else f"'{name}': {fault.problem}")
        return [name]

    def present(setting: Setting, name: str) -> Profile:
        own, given = default(setting.scenario, name), getattr(setting.plan, table).get(name)
        if given is None or given.times_s[0] == 0:
            return given or as_profile(own)
        return Profile([0.0, *given.times_s], [own, *given.values])

    def assign(setting: Setting, values: Mapping[str, Any]) -> Setting:
        return setting._replace(plan=replace(setting.plan, **{table: getattr(setting.plan, table) | values}))

    return Kind(True, PLAN_RANGES[table][0], keys, present, assign, lambda _: stand_in)


def _budget(scenario: Scenario, name: str) -> float:
    return next(resource.budget_per_h for resource in scenario.resources if resource.name == name)


def _check_class(scenario: Scenario, names: tuple[Any, ...]) -> None:
    known = [vehicle_class.name for vehicle_class in scenario.classes]
    if names and names[0] not in known:
        raise InputError(f"there is no class {names[0]!r}.{suggest(names[0], known)}")


def _source(scenario: Scenario, key: Any) -> list[Any]:
    name, *rest = key if isinstance(key, tuple) and len(key) == 2 else (key,)
    _link(scenario, name)
    _check_class(scenario, tuple(rest))
    if scenario.graph.previous(name):
        raise InputError(f"other links feed '{name}', so it has no demand of its own.")
    return [key]


def _demand(setting: Setting, key: Any) -> Profile:
    given = setting.scenario.demand_vph.get(key) or as_profile(0.0)
    return given if given.times_s[0] == 0 else Profile([0.0, *given.times_s], [0.0, *given.values])


def _exit(scenario: Scenario, key: Any) -> list[Any]:
    graph = scenario.graph
    if not isinstance(key, tuple):
        feeders = graph.previous(_link(scenario, key)[0])
        if len(feeders) != 1:
            raise InputError(f"{len(feeders)} links lead to '{key}'. Name the exit as (from_link, to_link).")
        key = feeders[0].name, key
    if len(key) not in (2, 3):
        raise InputError(f"{key!r} must be an off-ramp, (from_link, to_link) or (from_link, to_link, class).")
    if problem := graph.unknown(*(_link(scenario, name)[0] for name in key[:2])):
        raise InputError(problem)
    _check_class(scenario, key[2:])
    if any(own[0] == key[0] for own in scenario.turn_shares):
        raise InputError(f"'{key[0]}' has turn shares, so it has no exit fractions. Give it those instead.")
    if graph.onward(key[0]) is graph.link[key[1]]:
        raise InputError(f"'{key[1]}' is the road that goes on. Name the off-ramp.")
    return [key]


def _in_scenario(table: str, setting: Setting, values: Mapping[Any, Any]) -> Setting:
    scenario = setting.scenario
    return setting._replace(scenario=scenario.replace(**{table: getattr(scenario, table) | values}))


def _capacity_share(setting: Setting, name: str) -> Profile:
    own = [
        (seconds(i.start), seconds(i.end), i.capacity_share)
        for i in setting.scenario.incidents
        if i.link == name
    ]
    times = sorted({0.0, *(time for incident in own for time in incident[:2])})
    return Profile(times, [math.prod(share for a, b, share in own if a <= time < b) for time in times])


def _as_incidents(setting: Setting, values: Mapping[str, Any]) -> Setting:
    scenario = setting.scenario
    incidents = [incident for incident in scenario.incidents if incident.link not in values]
    for name, given in values.items():
        shares = changes(as_profile(given))
        incidents += [
            Incident(name, start, end, share)
            for (start, share), end in zip(shares.items(), [*list(shares)[1:], scenario.end], strict=True)
            if share < 1 and start < end
        ]
    return setting._replace(scenario=scenario.replace(incidents=incidents))


def _signal(scenario: Scenario, name: Any) -> Signal:
    signals = {signal.name: signal for signal in scenario.signals}
    if not isinstance(name, str) or name not in signals:
        raise InputError(f"there is no signal {name!r}.{suggest(name, signals)}")
    return signals[name]


def _stages(scenario: Scenario, key: Any) -> list[tuple[str, str]]:
    name, *chosen = key if isinstance(key, tuple) and len(key) == 2 else (key,)
    stages = [stage.name for stage in _timed_signal(scenario, name).stages]
    if chosen and chosen[0] not in stages:
        raise InputError(f"signal '{name}' has no stage {chosen[0]!r}. Its stages are {', '.join(stages)}.")
    return [(name, stage) for stage in chosen or stages]


def timing(setting: Setting, signal: Signal) -> Timing:
    return setting.plan.timings.get(signal.name, signal.timing)


def _green(setting: Setting, key: tuple[str, str]) -> float:
    signal = _signal(setting.scenario, key[0])
    return timing(setting, signal).greens_s[[stage.name for stage in signal.stages].index(key[1])]


def _retimed(setting: Setting, values: Mapping[Any, float]) -> Setting:
    """The keys are ``(signal, stage)`` for greens, and signals for offsets."""
    named, timings = {key if isinstance(key, str) else key[0] for key in values}, {}
    for signal in setting.scenario.signals:
        if signal.name in named:
            own = timing(setting, signal)
            greens = zip(signal.stages, own.greens_s, strict=True)
            timings[signal.name] = Timing(
                tuple(values.get((signal.name, stage.name), green) for stage, green in greens),
                values.get(signal.name, own.offset_s),
            )
    return setting._replace(plan=replace(setting.plan, timings={**setting.plan.timings, **timings}))


def _of_link(field: str, present: Callable[[Scenario, Link], float], stand_in: Any = None) -> Kind:
    def assign(setting: Setting, values: Mapping[str, Any]) -> Setting:
        links = [
            replace(link, **{field: values[link.name]}) if link.name in values else link
            for link in setting.scenario.links
        ]
        return setting._replace(scenario=setting.scenario.replace(links=links))

    def value(setting: Setting, name: str) -> float:
        link = setting.scenario.graph.link[name]
        return present(setting.scenario, link) if getattr(link, field) is None else getattr(link, field)

    return Kind(False, _LINK_RANGES[field], _link, value, assign, stand_in)


def _start_lost(scenario: Scenario, link: Link) -> float:
    own = (s.start_lost_s for s in scenario.signals if any(move[0] == link.name for move in s.moves))
    return next(own, 0.0)


def _move(scenario: Scenario, key: Any) -> list[tuple[str, str]]:
    if not (isinstance(key, tuple) and len(key) == 2):
        raise InputError(f"{key!r} must be a movement, as (from_link, to_link).")
    if problem := scenario.graph.unknown(*(_link(scenario, name)[0] for name in key)):
        raise InputError(problem)
    return [key]


def _of_movement(field: str) -> Kind:
    def value(setting: Setting, move: tuple[str, str]) -> float:
        own, link = (
            next((m for m in setting.scenario.movements if m.move == move), None),
            setting.scenario.graph.link[move[0]],
        )
        return getattr(own or Movement(*move), field) or link.capacity_vph / link.lanes

    def assign(setting: Setting, values: Mapping[Any, Any]) -> Setting:
        known = {movement.move: movement for movement in setting.scenario.movements}
        known |= {
            move: replace(known.get(move) or Movement(*move), **{field: new}) for move, new in values.items()
        }
        return setting._replace(scenario=setting.scenario.replace(movements=known.values()))

    allowed = next(own.metadata["range"] for own in fields(Movement) if own.name == field)
    return Kind(False, allowed, _move, value, assign)


def _timed_signal(scenario: Scenario, name: Any) -> Signal:
    if is_actuated(signal := _signal(scenario, name)):
        raise InputError(
            f"signal '{name}' is actuated, so its timing has no gradient. design_signals times it."
        )
    return signal


KINDS = {
    "priorities": _planned("priorities", lambda s, name: s.graph.link[name].default_priority_vph, 0.0),
    "rates_vph": _planned("rates_vph", lambda s, name: math.inf, 0.0),
    "budgets_per_h": _planned("budgets_per_h", _budget, 0.0),
    "speed_limits_kph": _planned("speed_limits_kph", lambda s, name: math.inf, math.inf),
    "demand_vph": Kind(
        True, Range(0, 1e6), _source, _demand, partial(_in_scenario, "demand_vph"), lambda _: 0.0
    ),
    "exit_fractions": Kind(
        True,
        Range(0, 1, hint="Write 10% as 0.1."),
        _exit,
        lambda setting, key: setting.scenario.exit_fractions.get(key) or as_profile(0.0),
        partial(_in_scenario, "exit_fractions"),
        lambda own: Profile(
            own.times_s, [min(max(v, NEXT_TO_NONE), 1 - 1e3 * NEXT_TO_NONE) for v in own.values]
        ),
    ),
    "capacity_shares": Kind(True, Range(0, 1), _link, _capacity_share, _as_incidents),
    "greens_s": Kind(False, Range(0, 1e5), _stages, _green, _retimed),
    "offsets_s": Kind(
        False,
        Range(-1e7, 1e7),
        lambda scenario, name: [_timed_signal(scenario, name).name],
        lambda setting, name: timing(setting, _signal(setting.scenario, name)).offset_s,
        _retimed,
    ),
    "capacity_vphpl": _of_link("capacity_vphpl", lambda _, k: k.capacity_vph / k.lanes),
    "free_speed_kph": _of_link("free_speed_kph", lambda _, k: k.diagram.free_speed * 3.6),
    "wave_speed_kph": _of_link("wave_speed_kph", lambda _, k: k.diagram.wave_speed * 3.6),
    "jam_density_vpkmpl": _of_link("jam_density_vpkmpl", lambda _, k: k.diagram.jam_density * 1000 / k.lanes),
    "capacity_drop": _of_link("capacity_drop", lambda _, k: 0.0, lambda own: own or NEXT_TO_NONE),
    "start_lost_s": _of_link("start_lost_s", _start_lost),
    "saturation_vphpl": _of_movement("saturation_vphpl"),
    "critical_gap_s": _of_movement("critical_gap_s"),
}
