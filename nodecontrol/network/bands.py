"""The green band through a row of signals."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from nodecontrol.network.cycle import shown_greens
from nodecontrol.network.parts import Move
from nodecontrol.network.signal import Signal


class Stop(NamedTuple):
    """A stop line, and the way to it from the first of its direction."""

    signal: str
    move: Move
    place_m: float
    driving_s: float  # at the speed limit


class Band(NamedTuple):
    """The longest time in which a driver at the speed limit meets green at every signal."""

    start_s: float  # at the first stop line, after midnight and give or take whole cycles
    width_s: float
    cycle_s: float


def common_cycle(signals: Sequence[Signal]) -> float | None:
    """Return the longest cycle, if each of the others fits into it a whole number of times."""
    cycles = np.array([signal.cycle_s for signal in signals])
    return (
        float(cycles.max())
        if np.allclose(cycles.max() / cycles, np.round(cycles.max() / cycles), atol=1e-6)
        else None
    )


def band(signals: Mapping[str, Signal], stops: Sequence[Stop]) -> Band | None:
    """Yellow does not count, and an actuated stage has its whole green. Without one cycle there is none."""
    if (cycle_s := common_cycle([signals[stop.signal] for stop in stops])) is None:
        return None
    spans = [(0.0, 2 * cycle_s)]
    for stop in stops:
        signal = signals[stop.signal]
        greens = green_times(signal, stop.move, stop.driving_s, stop.driving_s + 2 * cycle_s)
        shifted = [(a - stop.driving_s, b - stop.driving_s) for a, b in greens]
        spans = [(max(a, c), min(b, d)) for a, b in spans for c, d in shifted if min(b, d) > max(a, c)]
    start_s, end_s = max(spans, key=lambda span: span[1] - span[0], default=(0.0, 0.0))
    return Band(start_s, round(min(end_s - start_s, cycle_s), 6), cycle_s)


def green_times(signal: Signal, move: Move, from_s: float, to_s: float) -> list[tuple[float, float]]:
    """Return a movement's greens in all the cycles that touch this time."""
    first_s, found = from_s - (from_s - signal.offset_s) % signal.cycle_s, list[tuple[float, float]]()
    greens = shown_greens(signal, move)
    for zero_s in np.arange(first_s, to_s, signal.cycle_s).tolist():
        for start_s, end_s in greens:
            joined = found and zero_s + start_s <= found[-1][1] + 1e-6
            found.append((found.pop()[0] if joined else zero_s + start_s, zero_s + end_s))
    return found
