"""Run a model from event to event, growing its arrays as the run needs."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from nodecontrol._compiled import Floats, indices, starts
from nodecontrol.engine.exact import event_kernel
from nodecontrol.engine.exact.layout import (
    CORNERS,
    EVENTS,
    NONE,
    Corners,
    Curves,
    Ends,
    Lines,
    Nodes,
    Tally,
)
from nodecontrol.engine.exact.model import ExactModel
from nodecontrol.engine.exact.obstacles import MAX_EVENTS, NoExactSolutionError
from nodecontrol.engine.schedule import class_shares
from nodecontrol.engine.stepper import MAX_TALLY
from nodecontrol.errors import InputError
from nodecontrol.network.clock import clock
from nodecontrol.node.layout import workspace

MAX_POOL_BYTES = 2**30
_WORK_PER_CALL = 4_000_000  # movements times classes solved: about a second, so that Ctrl-C is heard
_FIRST_POOL = 4096


class Run(NamedTuple):
    curves: Curves
    tally: Tally
    events: int
    merged: Floats  # by line
    shifted: Floats  # by line


def count_slack(tolerance_vph: float) -> float:
    """Return how far a count may move, either way, if no minute's flow is to move by more than this."""
    return tolerance_vph / 60 / 2


def run(model: ExactModel, interval_s: float, tolerance_vph: float) -> Run:
    layout, scenario = model.layout, model.scenario
    tally = _tally(model, interval_s)
    corners, lines = _first_corners(model)
    state = _ends(model, lines), _nodes(model), workspace(layout), tally
    inputs, changes = model.inputs()
    progress = np.array([0, len(corners.time), 0], np.int64)
    # One event can start a stretch on each link of its node.
    margin = int((np.diff(layout.input_start) + np.diff(layout.limit_start)).max())
    stride = _WORK_PER_CALL // (int(np.diff(layout.move_start[layout.input_start]).max()) * model.classes) + 1
    most_corners = MAX_POOL_BYTES // sum(column[0].nbytes for column in corners)
    now = 0.0
    while now < tally.edges[-1]:
        events, used = int(progress[EVENTS]), int(progress[CORNERS])
        if events >= MAX_EVENTS or used + margin >= most_corners:
            raise NoExactSolutionError(
                f"by {clock(round(scenario.start + now))} the run has had {events:,} events and keeps "
                f"{used:,} waves; the limits are {MAX_EVENTS:,} and {most_corners:,}. Raise tolerance_vph "
                f"from {tolerance_vph:g}, lengthen very short links in loops, or shorten the run."
            )
        if used + margin >= len(corners.time):
            corners = _grown(corners, min(2 * (used + margin) + _FIRST_POOL, most_corners))
        now = event_kernel.advance(
            layout, model.network, inputs, changes, corners, lines, *state, progress,
            count_slack(tolerance_vph), min(events + stride, MAX_EVENTS), len(corners.time) - margin,
        )  # fmt: skip
    curves = _curves(corners, int(progress[CORNERS]))
    return Run(curves, tally, int(progress[EVENTS]), lines.merged, lines.shifted)


def _first_corners(model: ExactModel) -> tuple[Corners, Lines]:
    """An initial density is what an earlier steady flow would leave. An origin's line is its demand."""
    net, classes = model.network, model.classes
    mix = class_shares(model.scenario) * model.pce
    mix /= mix.sum() or 1.0
    room, nothing = np.eye(classes)[0], np.zeros(classes)
    parts: list[tuple[Floats, Floats, float]] = []  # by line: times, rates by class, and the first count
    for k, road in enumerate(model.roads):
        empty = road.jam_density - road.initial_density
        ahead, behind = net.lag[2 * k : 2 * k + 2]
        parts += [
            (np.array([-ahead, 0]), np.array([road.initial_density * road.free_speed * mix, nothing]), 0.0),
            (
                np.array([-behind, 0]),
                np.array([empty * road.wave_speed * room, nothing]),
                -empty * road.length,
            ),
        ]
    for rates in model.arrivals.swapaxes(0, 1):
        new = np.append(True, (rates[1:] != rates[:-1]).any(axis=1))
        parts += [(model.arrival_times[new], rates[new], 0.0), (np.zeros(1), nothing[None], 0.0)]

    start = starts([len(times) for times, _, _ in parts])
    by_class = np.vstack([rates for _, rates, _ in parts])
    following = np.arange(1, start[-1] + 1, dtype=np.uint32)
    following[start[1:] - 1] = NONE
    corners = Corners(
        time=np.concatenate([times for times, _, _ in parts]),
        passed=np.concatenate([first + _sums(times, rates).sum(axis=1) for times, rates, first in parts]),
        rate=by_class.sum(axis=1),
        by_class=by_class,
        line=indices(np.repeat(np.arange(len(parts)), np.diff(start))),
        next=following,
    )
    count = len(parts)
    lines = Lines(
        cursor=start[:-1].copy(),
        last=start[1:] - np.uint32(1),
        anchor=np.full(count, NONE, np.uint32),
        low=np.zeros((count, classes)),
        high=np.zeros((count, classes)),
        safe=np.zeros(count),
        merged=np.zeros(count),
        shifted=np.zeros(count),
    )
    return corners, lines


def _sums(times: Floats, rates: Floats) -> Floats:
    """Return the count of each class at each corner."""
    sums = np.zeros_like(rates)
    np.cumsum(rates[:-1] * np.diff(times)[:, None], axis=0, out=sums[1:])
    return sums


def _grown(corners: Corners, size: int) -> Corners:
    columns: Iterable[Any] = corners
    return Corners(*(np.pad(a, [(0, size - len(a)), (0, 0)][: a.ndim]) for a in columns))


def _curves(corners: Corners, used: int) -> Curves:
    order = corners.line[:used].argsort(kind="stable")
    start = starts(np.bincount(corners.line[:used]))
    time, rate, by_class = corners.time[order], corners.rate[order], corners.by_class[order]
    spans = map(slice, start[:-1], start[1:])
    passed = np.vstack([_sums(time[span], by_class[span]) for span in spans])
    np.divide(by_class, rate[:, None], out=by_class, where=rate[:, None] > 0)
    return Curves(start, time, corners.passed[order], rate, passed, by_class)


def _ends(model: ExactModel, lines: Lines) -> Ends:
    links, moves = len(model.network.capacity), len(model.network.headway)
    return Ends(
        settled=np.zeros(links),
        interval=np.zeros(links, np.uint32),
        front=lines.cursor[::2].copy(),
        queue=np.zeros((links, model.classes)),
        leaving=np.zeros((links, model.classes)),
        turn=np.zeros((moves, model.classes)),
        flow=np.zeros((moves, model.classes)),
        kept=np.zeros(links, np.bool_),
    )


def _nodes(model: ExactModel) -> Nodes:
    size = 2 ** model.node_count.bit_length()
    # All are due at the start, so the leftmost under each entry wins.
    soonest = np.tile(np.arange(size, dtype=np.uint32), 2)
    for k in range(size - 1, 0, -1):
        soonest[k] = soonest[2 * k]
    return Nodes(
        due=np.where(np.arange(size) < model.node_count, 0.0, np.inf),
        soonest=soonest,
        green=np.zeros(len(model.budgets)),
        green_until=np.zeros(len(model.budgets)),
        demand=np.zeros(len(model.network.headway)),
        limit=np.zeros(len(model.network.limit_link)),
        rates=np.zeros(model.classes),
    )


def _tally(model: ExactModel, interval_s: float) -> Tally:
    span = model.scenario.end - model.scenario.start
    count = max(np.ceil(span / interval_s - 1e-9), 1)
    links, moves = len(model.network.capacity), len(model.network.headway)
    if (size := count * (links + (3 * links + moves) * model.classes)) > MAX_TALLY:
        raise InputError(
            f"The results would have {size:,.0f} values; the limit is {MAX_TALLY:,}. Lengthen their interval."
        )
    rows = int(count)
    return Tally(
        edges=np.append(np.arange(rows, dtype=float) * interval_s, span),
        held=np.zeros((rows, links, model.classes)),
        peak=np.zeros((rows, links)),
        moved=np.zeros((rows, moves, model.classes)),
    )
