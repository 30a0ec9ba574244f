"""What the user may ask of a signal design."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, get_args

from nodecontrol.design.signals.cycles import CycleRule, CycleRules
from nodecontrol.design.signals.greens import GreenSpace
from nodecontrol.design.signals.objective import Objective
from nodecontrol.design.signals.variables import PARTS, Timings
from nodecontrol.design.signals.webster import CYCLE_BOUNDS_S
from nodecontrol.engine.model import Model
from nodecontrol.engine.timegrid import SIGNAL_STEP_S
from nodecontrol.errors import InfeasibleError, InputError, some, suggest
from nodecontrol.network.arguments import check_number, listed, mapped
from nodecontrol.network.pedestrians import served, shortfalls
from nodecontrol.network.rules import Range
from nodecontrol.network.scenario import Scenario
from nodecontrol.network.signal import CHOICES, Crossing

MAX_SAMPLES = 200


@dataclass(frozen=True)
class Settings:
    """The arguments of `design_signals`, checked and with their defaults filled in."""

    cycle: CycleRule
    cycle_bounds_s: tuple[float, float]
    min_green_s: float | None
    lock: tuple[str, ...]
    locked_signals: tuple[str, ...]
    samples: int
    spread: float
    seed: int
    zones: tuple[tuple[str, ...], ...] = ()
    objective: Objective = field(default_factory=Objective)

    def rules(self, timings: Timings, *, coarse: bool) -> CycleRules:
        position = {signal.name: k for k, signal in enumerate(timings.signals)}
        zones = [[position[name] for name in zone] for zone in self.zones]
        return CycleRules(timings, self.cycle, self.cycle_bounds_s, zones, coarse=coarse)

    def timings(self, model: Model) -> Timings:
        """Return the variables. Raise where a signal's greens cannot fit the cycles that it may have."""
        # A signal on its own has no platoons to meet, so a new offset would only fit the samples.
        alone = len(model.scenario.signals) == 1
        lock = (*self.lock, "offsets") if alone and not {"splits", "cycle"} <= set(self.lock) else self.lock
        timings = Timings(model, self.min_green_s, lock, self.locked_signals)
        faults = []
        for k, space in enumerate(timings.spaces):
            name, shortest = space.signal.name, space.nearest_cycle(0)
            walks = "greens, crossings" if served(space.signal) else "greens"
            needs = f"Signal '{name}' needs a cycle of {shortest:g} s for its minimum {walks} and intergreens"
            if timings.free["cycle"][k] and shortest > self.cycle_bounds_s[1]:
                faults.append(
                    f"{needs}; the longest allowed is {self.cycle_bounds_s[1]:g} s. Raise that, or lock it."
                )
            elif (
                "cycle" in self.lock
                and timings.free["splits"][k]
                and (
                    self.min_green_s
                    or any(own.crossing.service == "cycle" for own, _ in shortfalls(space.signal))
                )
                and shortest > space.signal.cycle_s
            ):
                faults.append(
                    f"{needs}; it is locked at {space.signal.cycle_s:g} s. Unlock it, or lower the minimum."
                )
            capped = [
                stage.name
                for stage in space.signal.stages
                if stage.max_green_s is not None
                and stage.shortest_s < stage.max_green_s < (self.min_green_s or 0)
            ]
            if capped and timings.free["splits"][k]:
                faults.append(
                    f"Signal '{name}': the maximum green of {some(capped)} is below the minimum of "
                    f"{self.min_green_s:g} s. Raise the one, or lower the other."
                )
        if faults:
            raise InfeasibleError(*faults)
        return timings


def check_settings(
    scenario: Scenario,
    cycle: CycleRule,
    cycle_bounds_s: tuple[float | None, float | None] | None,
    min_green_s: float | None,
    lock: Collection[str],
    locked_signals: Collection[str],
    samples: int,
    spread: float,
    seed: int,
) -> Settings:
    names = [signal.name for signal in scenario.signals]
    if not names:
        why = [note for note in (*scenario.warnings, *scenario.assumptions) if note.startswith("Signals")]
        raise InputError(
            "The scenario has no signals to time. "
            + " ".join(why or ["Add signals and their stages, or meter its ramps."])
        )
    lock, locked_signals = (
        (given,) if isinstance(given, str) else tuple(given) for given in (lock, locked_signals)
    )
    faults = [
        f"lock: '{part}' is not one of {', '.join(PARTS)}.{suggest(part, PARTS)}"
        for part in lock
        if part not in PARTS
    ]
    faults += [
        f"There is no signal '{name}' to lock.{suggest(name, names)}"
        for name in locked_signals
        if name not in names
    ]
    if cycle not in get_args(CycleRule):
        faults.append(f"cycle is {cycle!r}; it must be one of {', '.join(get_args(CycleRule))}.")
    if not faults and (set(lock) == set(PARTS) or set(locked_signals) == set(names)):
        faults.append(
            "Everything is locked, so there is nothing to design. Unlock a signal, or a part of the timing."
            + " --unlock frees those that the file locks." * any(signal.locked for signal in scenario.signals)
        )
    if cycle_bounds_s is not None and not (isinstance(cycle_bounds_s, Sequence) and len(cycle_bounds_s) == 2):
        faults.append(f"The cycle bounds are {cycle_bounds_s!r}; they must be a pair, (shortest, longest).")
    elif "cycle" in lock and any(bound is not None for bound in cycle_bounds_s or ()):
        faults.append("The cycle is locked, so it cannot have bounds. Leave out one or the other.")
    if min_green_s is not None and {"splits", "cycle"} <= set(lock):
        faults.append(
            "The splits and the cycle are locked, so no green can be raised to a minimum. Unlock one."
        )
    if (scenario.step_s or 0) > SIGNAL_STEP_S:
        faults.append(
            f"The step is {scenario.step_s:g} s. Above {SIGNAL_STEP_S:g} s a design would fit its greens to "
            "the steps, and show gains that are not there."
        )
    if faults:
        raise InputError(*faults)

    free = [signal for signal in scenario.signals if signal.name not in locked_signals]
    present = [signal.cycle_s for signal in free] + [
        GreenSpace(own).nearest_cycle(CYCLE_BOUNDS_S[0]) for own in free if served(own)
    ]
    bounds = _cycle_bounds(cycle_bounds_s, present)
    if min_green_s is not None:
        check_number("The minimum green", min_green_s, Range(0, 300))
    check_number("samples", samples, Range(0, MAX_SAMPLES), whole=True)
    check_number("spread", spread, Range(0, 0.5, hint="Write 3% as 0.03."))
    check_number("seed", seed, Range(0, 2**63), whole=True)
    return Settings(cycle, bounds, min_green_s, lock, locked_signals, int(samples), spread, int(seed))


def check_zones(
    scenario: Scenario, zones: Sequence[Collection[str]], rule: str
) -> tuple[tuple[str, ...], ...]:
    if any(isinstance(zone, str) for zone in listed("zones", zones)):
        raise InputError("zones must be lists of signals, such as [['1', '2'], ['3', '4']].")
    found, names = (
        tuple(listed("A zone", zone) for zone in zones),
        [signal.name for signal in scenario.signals],
    )
    named = [name for zone in found for name in zone]
    faults = [
        f"zones: there is no signal {name!r}.{suggest(name, names)}" for name in named if name not in names
    ]
    faults += [f"zones: signal '{name}' is named twice. Keep one." for name in names if named.count(name) > 1]
    if found and rule != "own":
        faults.append(f"With the rule '{rule}' all signals are one zone. Leave out the rule, or the zones.")
    if faults:
        raise InputError(*faults)
    return tuple(zone for zone in found if zone)


def with_crossings(
    scenario: Scenario, speed_mps: float | None, services: Mapping[str, str] | None
) -> Scenario:
    """Return the scenario with the user's walking speed and services. Of those, the later holds."""
    services, changes = mapped("crossings", services), dict[str, Any]()
    if speed_mps is None and not services:
        return scenario
    if speed_mps is not None:
        check_number("The walking speed", speed_mps, Range(0.2, 3, hint="It is in m/s."))
        changes["walking_speed_mps"] = speed_mps
    keys: dict[tuple[str, str], tuple[str, ...]] = {
        (s.name, c.name): ("all", s.name, f"{s.name}:{c.name}", c.name)
        for s in scenario.signals
        for c in s.crossings
    }
    if not keys:
        raise InputError(
            "The scenario has no crossings, so it takes no walking speed or service. Add them first."
        )
    # A crossing's own name counts only where no signal has it.
    keys = {key: own[: 4 - (own[3] in {s.name for s in scenario.signals})] for key, own in keys.items()}
    known = list(dict.fromkeys(name for own in keys.values() for name in own))
    faults = [
        f"crossings: there is no crossing {k!r}.{suggest(k, known) or f' Use {some(known, 8)}.'}"
        for k in services
        if k not in known
    ]
    faults += [
        f"crossings ({k}): {own!r} is not cycle, call or absent."
        for k, own in services.items()
        if own not in CHOICES["service"]
    ]
    if faults:
        raise InputError(*faults)

    def changed(signal: str, crossing: Crossing) -> Crossing:
        given = [own for name, own in services.items() if name in keys[signal, crossing.name]]
        return replace(crossing, **changes, service=[crossing.service, *given][-1])

    signals = [
        replace(s, crossings=tuple(changed(s.name, own) for own in s.crossings)) for s in scenario.signals
    ]
    return scenario.replace(signals=signals)


def _cycle_bounds(
    cycle_bounds_s: tuple[float | None, float | None] | None, present: list[float]
) -> tuple[float, float]:
    """The defaults stretch to take in the cycles that the signals have now, and that crossings need."""
    low, high = cycle_bounds_s or (None, None)
    if high is not None:
        check_number("The longest cycle", high, Range(10, 1000), whole=True)
    if low is not None:
        check_number("The shortest cycle", low, Range(10, high or 1000), whole=True)
    low = low or max(min(CYCLE_BOUNDS_S[0], math.floor(min(present)), high or math.inf), 10)
    high = high or max(CYCLE_BOUNDS_S[1], math.ceil(max(present)), low)
    return low, high
