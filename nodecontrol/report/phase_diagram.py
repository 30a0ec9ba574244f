"""One cycle of a signal as bars: a row for each set of movements that see the same lights."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import pairwise

from nodecontrol.errors import some
from nodecontrol.network.cycle import green_starts_s, lights
from nodecontrol.network.parts import Move
from nodecontrol.network.signal import Signal
from nodecontrol.report.page import Bars, Span

_RANK = (
    "red",
    "on-red",
    "all-red",
    "yellow",
    "permitted",
    "protected",
)  # where rings differ, the later shows


def phase_diagram(signal: Signal, labels: Mapping[Move, str]) -> Bars:
    rows: dict[tuple[Span, ...], list[str]] = defaultdict(list)
    for move in labels:
        rows[_lights(signal, move)].append(labels[move])
    return Bars(
        [(some(list(dict.fromkeys(names)), 4), spans) for spans, names in rows.items()], signal.cycle_s
    )


def _lights(signal: Signal, move: Move) -> tuple[Span, ...]:
    starts, states = green_starts_s(signal), lights(signal, move)
    pieces = []
    for stage, start, (green, after) in zip(signal.stages, starts, states, strict=True):
        if move in stage.on_red:
            pieces.append((start, start + stage.green_s + stage.intergreen_s, "on-red"))
        elif green:
            yellow = start + stage.green_s
            pieces += [
                (start, yellow, green),
                (yellow, yellow + stage.yellow_s, after or "yellow"),
                (yellow + stage.yellow_s, yellow + stage.intergreen_s, after or "all-red"),
            ]
    edges = sorted(
        {0.0, round(signal.cycle_s, 6), *(round(float(t), 6) for piece in pieces for t in piece[:2])}
    )
    spans: list[tuple[str, float]] = []
    for low, high in pairwise(edges):
        kind = max((k for a, b, k in pieces if a < (low + high) / 2 < b), key=_RANK.index, default="red")
        spans.append((kind, high - low + (spans.pop()[1] if spans and spans[-1][0] == kind else 0.0)))
    return tuple(
        Span(kind, round(time, 3), f"{round(time, 1):g}" * (kind in _RANK[4:])) for kind, time in spans
    )
