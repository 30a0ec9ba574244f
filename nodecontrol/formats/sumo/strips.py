"""Lanes joined into strips, each of which becomes one link, and the traffic between them."""

from collections import defaultdict
from collections.abc import Container, Hashable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from nodecontrol.formats.sumo.lane_choice import OUTSIDE, Passages
from nodecontrol.formats.sumo.net import Connection, Edge
from nodecontrol.formats.sumo.programs import Program
from nodecontrol.formats.sumo.traffic import Traffic
from nodecontrol.formats.sumo.vehicle_types import Driver

_Floats = NDArray[np.float64]

_MAX_TURN_DIFFERENCE = 0.25  # lanes join if no more than this share of their traffic goes different ways
_MIN_FLOW_RATIO = 0.4  # and the emptier has at least this share of the other's traffic


@dataclass(eq=False)
class Strip:
    """Neighbouring lanes of an edge whose traffic goes the same ways."""

    edge: Edge
    lanes: list[int]
    into: list["Passage"] = field(default_factory=list)
    out: list["Passage"] = field(default_factory=list)

    @property
    def name(self) -> str:
        if len(self.lanes) == len(self.edge.lanes):
            return self.edge.name
        return f"{self.edge.name}_{'+'.join(map(str, self.lanes))}"


@dataclass(eq=False)
class Passage:
    """The traffic from one strip to the next. A strip of None is outside the network."""

    source: Strip | None
    target: Strip | None
    ways: list[Connection]  # the busiest first
    vehicles: float
    driver: Driver
    stream: NDArray[np.int64]  # with the next two: its entries of `Passages`
    share: _Floats
    after_s: _Floats


def strips(
    passages: Passages, traffic: Traffic, programs: Mapping[str, Program], whole: Container[Edge]
) -> list[Strip]:
    """Return the strips that carry traffic. The edges in ``whole`` are one strip each."""
    vehicles = passages.share * np.bincount(traffic.stream, traffic.vehicles)[passages.stream]
    ends = np.column_stack([passages.source, passages.target, passages.way])
    distinct, which = np.unique(ends, axis=0, return_inverse=True)
    which = which.ravel()
    flows = dict(zip(map(tuple, distinct.tolist()), np.bincount(which, vehicles).tolist(), strict=True))
    entries = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
    strip_of = _join(passages, flows, programs, whole)

    pairs = defaultdict(list)
    for ((source, target, way), flow), own in zip(flows.items(), entries, strict=True):
        pairs[strip_of.get(source), strip_of.get(target)].append((flow, way, own))
    drivers = np.array([kind.driver for _, kind in traffic.streams])
    for (before, after), parts in pairs.items():
        parts.sort(key=lambda part: -part[0])
        ways = list(dict.fromkeys(passages.ways[way] for _, way, _ in parts if way != OUTSIDE))
        own = np.concatenate([own for *_, own in parts])
        stream = passages.stream[own]
        driver = Driver(*np.average(drivers[stream], axis=0, weights=vehicles[own]).tolist())
        passage = Passage(
            before,
            after,
            ways,
            float(vehicles[own].sum()),
            driver,
            stream,
            passages.share[own],
            passages.after_s[own],
        )
        if before:
            before.out.append(passage)
        if after:
            after.into.append(passage)
    return list(dict.fromkeys(strip_of.values()))


def _join(
    passages: Passages,
    flows: Mapping[tuple[int, ...], float],
    programs: Mapping[str, Program],
    whole: Container[Edge],
) -> dict[int, Strip]:
    """Start with whole edges, and part lanes until those of a strip send their traffic to the same strips."""
    out: dict[int, list[tuple[int, Hashable, float]]] = defaultdict(list)
    for (source, target, k), flow in flows.items():
        if source != OUTSIDE:
            way = passages.ways[k] if k != OUTSIDE else None
            control = programs[way.signal].rights(way.link_index) if way and way.signal in programs else None
            out[source].append((target, way and (way.target, control, bool(way.yields_to)), flow))
    lanes = sorted(out)
    total = {lane: sum(flow for *_, flow in out[lane]) for lane in lanes}
    joined = {
        b
        for a, b in pairwise(lanes)
        if b == a + 1
        and passages.lanes[a][0] is passages.lanes[b][0]
        and {kind for _, kind, _ in out[a]} == {kind for _, kind, _ in out[b]}
        and _MIN_FLOW_RATIO * max(total[a], total[b]) <= min(total[a], total[b])
    }
    kept = {
        b: a
        for a, b in pairwise(lanes)
        if passages.lanes[a][0] is passages.lanes[b][0] and passages.lanes[a][0] in whole
    }
    joined -= kept.keys()
    while True:
        first = {OUTSIDE: OUTSIDE}
        for lane in lanes:
            first[lane] = first[lane - 1] if lane in joined else first.get(kept.get(lane, lane), lane)
        parted = set()
        for lane in joined:
            difference: dict[int, float] = defaultdict(float)
            for own, sign in ((lane - 1, 1), (lane, -1)):
                for target, _, flow in out[own]:
                    difference[first[target]] += sign * flow / total[own]
            if sum(map(abs, difference.values())) / 2 > _MAX_TURN_DIFFERENCE:
                parted.add(lane)
        if not parted:
            break
        joined -= parted
    found: dict[int, Strip] = {}
    for lane in lanes:
        edge, index = passages.lanes[lane]
        found[lane] = found.get(first[lane]) or Strip(edge, [])
        found[lane].lanes = list(range(len(edge.lanes))) if edge in whole else [*found[lane].lanes, index]
    return found
