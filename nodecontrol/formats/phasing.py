"""A workable phasing and greens for one intersection whose sheet gives none."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nodecontrol.formats.right_of_way import Turn
from nodecontrol.network.lane_groups import balance_lanes
from nodecontrol.network.pedestrians import least_greens
from nodecontrol.network.signal import Signal, Stage, by_barrier

# The Highway Capacity Manual's rules of thumb for a protected left turn: its own flow, and its flow times
# that of the opposing traffic in one, two, or more lanes.
_PROTECT_VPH = 240
_PROTECT_PRODUCT = (50_000, 90_000, 110_000)
_MIN_GREEN_S = {"left": 5.0, "through": 10.0}
_CYCLE_S = (60.0, 150.0)


def default_stages(turns: Sequence[Turn], yellow_s: float, all_red_s: float) -> list[Stage]:
    """Give each street a barrier, with a leading stage for each left turn that needs one. Greens are 0."""
    stages, across = [], "right" if any(turn.left_hand for turn in turns) else "left"

    def add(name: str, own: Sequence[Turn], ring: int, barrier: int) -> None:
        least_s = _MIN_GREEN_S["left" if name.endswith(across) else "through"]
        stage = Stage(name, green_s=0, yellow_s=yellow_s, all_red_s=all_red_s, min_green_s=least_s)
        if own:
            stages.append(replace(stage, ring=ring, barrier=barrier))
        for turn in own:
            turn.protected.add(name)

    for barrier, pair in enumerate((("NB", "SB"), ("EB", "WB")), 1):
        own = {way: [turn for turn in turns if turn.label.startswith(way)] for way in pair}
        lefts = {way: _protected_lefts(own[way], own[other]) for way, other in (pair, pair[::-1])}
        if not any(lefts.values()):
            add(" and ".join(way for way in pair if own[way]), own[pair[0]] + own[pair[1]], 1, barrier)
            continue
        for ring, (way, other) in enumerate((pair, pair[::-1]), 1):
            add(f"{other} {across}", lefts[other], ring, barrier)
            add(way, [turn for turn in own[way] if turn not in lefts[way]], ring, barrier)
    return stages


def _protected_lefts(own: Sequence[Turn], opposing: Sequence[Turn]) -> list[Turn]:
    lefts = [turn for turn in own if turn.kind in "UL"]
    lanes = {lane for turn in lefts for lane in turn.lanes}
    against = [turn for turn in opposing if turn.kind in "TR"]
    width = max((len(turn.lanes) for turn in against), default=0)
    if not width or any(lanes & set(turn.lanes) for turn in own if turn not in lefts):
        return []
    flow = sum(turn.flow_vph for turn in lefts)
    product = flow * sum(turn.flow_vph for turn in against)
    needed = len(lanes) > 1 or flow > _PROTECT_VPH or product > _PROTECT_PRODUCT[min(width, 3) - 1]
    return lefts if needed else []


def with_greens(signal: Signal, turns: Sequence[Turn]) -> Signal:
    """Share Webster's cycle among the stages by their flow ratios, in whole seconds where the rings allow."""
    ratio = dict.fromkeys((stage.name for stage in signal.stages), 1e-3)
    for approach in dict.fromkeys(turn.move[0] for turn in turns):
        own = [turn for turn in turns if turn.move[0] == approach]
        lanes = sorted({lane for turn in own for lane in turn.lanes})
        served = [tuple(k for k, turn in enumerate(own) if lane in turn.lanes) for lane in lanes]
        load = np.array([turn.flow_vph / turn.saturation_vphpl for turn in own])
        by_lane = dict(zip(lanes, balance_lanes(load, served, [1.0] * len(lanes)) @ load, strict=True))
        for turn in own:
            for name in (names := turn.protected or turn.permitted):
                ratio[name] = max(ratio[name], max(by_lane[lane] for lane in turn.lanes) / len(names))
    stages = list(signal.stages)

    def total(ring: list[int]) -> float:
        return sum(ratio[stages[k].name] for k in ring)

    critical = [max(rings, key=total) for rings in by_barrier(signal)]
    lost_s = sum(stages[k].intergreen_s for ring in critical for k in ring)
    load_sum = sum(map(total, critical))
    cycle_s = float(np.clip((1.5 * lost_s + 5) / max(1 - load_sum, 0.01), *_CYCLE_S))
    for k, (stage, least_s) in enumerate(zip(stages, least_greens(signal), strict=True)):
        green_s = round(max(cycle_s - lost_s, 0) * ratio[stage.name] / load_sum)
        stages[k] = replace(
            stage, green_s=float(max(green_s, math.ceil(least_s), stage.min_green_s or _MIN_GREEN_S["left"]))
        )
    return rings_met(replace(signal, stages=tuple(stages)))


def rings_met(signal: Signal) -> Signal:
    """A ring that reaches the barrier early holds its last green until the others do."""
    stages = list(signal.stages)
    for rings in by_barrier(signal):
        times = [sum(stages[k].green_s + stages[k].intergreen_s for k in ring) for ring in rings]
        for ring, time_s in zip(rings, times, strict=True):
            last = stages[ring[-1]]
            stages[ring[-1]] = replace(last, green_s=round(last.green_s + max(times) - time_s, 9))
    return replace(signal, stages=tuple(stages))
