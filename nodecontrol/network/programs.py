"""Signals that are more than one fixed timing: actuated ones, and programs that switch by time of day."""

import math
from collections.abc import Sequence
from dataclasses import replace

from nodecontrol.errors import some
from nodecontrol.network.clock import seconds
from nodecontrol.network.parts import Move
from nodecontrol.network.scenario import Scenario
from nodecontrol.network.signal import Signal, is_actuated


def controllers(signals: Sequence[Signal]) -> list[list[Signal]]:
    """Return the programs of each controller, in the order in which they start. They share movements."""
    found: list[list[Signal]] = []
    owner: dict[Move, list[Signal]] = {}
    for signal in sorted(signals, key=_start_s):
        if not (own := next((owner[move] for move in signal.moves if move in owner), [])):
            found.append(own)
        own.append(signal)
        owner |= dict.fromkeys(signal.moves, own)
    return found


def periods(signals: Sequence[Signal]) -> dict[str, tuple[float, float]]:
    """Return when each program runs, in seconds after midnight. A controller's first has run for ever."""
    found: dict[str, tuple[float, float]] = {}
    for own in controllers(signals):
        starts = [-math.inf, *map(_start_s, own[1:]), math.inf]
        found |= {signal.name: (starts[k], starts[k + 1]) for k, signal in enumerate(own)}
    return found


def running_s(scenario: Scenario) -> dict[str, float]:
    """Return for how long each program runs within the scenario's window."""
    return {
        name: max(min(end, scenario.end) - max(start, scenario.start), 0.0)
        for name, (start, end) in periods(scenario.signals).items()
    }


def without_actuation(scenario: Scenario) -> Scenario:
    """Return the scenario with each stage running its whole green."""
    if not any(map(is_actuated, scenario.signals)):
        return scenario
    return scenario.replace(
        signals=[
            replace(signal, stages=tuple(replace(stage, recall="max") for stage in signal.stages))
            for signal in scenario.signals
        ]
    )


def as_fixed_time(scenario: Scenario) -> tuple[Scenario, list[str]]:
    """Return the scenario with one fixed timing for each controller, and warnings of what that leaves out."""
    spans, groups = running_s(scenario), controllers(scenario.signals)
    longest = {max(own, key=lambda signal: spans[signal.name]).name: len(own) > 1 for own in groups}
    lost = {
        "run actuated signals as fixed-time": [s.name for s in scenario.signals if is_actuated(s)],
        "keep to the longest of the programs that switch by time of day": [n for n in longest if longest[n]],
    }
    warnings = [
        f"Closed loops on the model {what}, so they overstate a controller's gain: {some(names)}."
        for what, names in lost.items()
        if names
    ]
    if len(groups) < len(scenario.signals):
        kept = [replace(signal, start=None) for signal in scenario.signals if signal.name in longest]
        scenario = scenario.replace(signals=kept)
    return without_actuation(scenario), warnings


def _start_s(signal: Signal) -> float:
    return -math.inf if signal.start is None else seconds(signal.start)
