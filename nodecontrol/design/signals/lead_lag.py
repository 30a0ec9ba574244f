"""Left turns before or after the traffic that they cross, so that platoons meet green in both directions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
from numpy.typing import NDArray

from nodecontrol._compiled import Flags, Floats
from nodecontrol.design.signals.offsets import SWEEPS, Choice, coupling
from nodecontrol.design.signals.variables import Timings
from nodecontrol.design.signals.webster import Loads
from nodecontrol.network.cycle import green_windows, successors
from nodecontrol.network.lane_groups import foes
from nodecontrol.network.parts import Move
from nodecontrol.network.signal import Signal, Stage, by_barrier
from nodecontrol.network.turn_kinds import turn_kinds

Order = tuple[str, ...]

_STARTS = 8
_CHANGE = 0.01  # of a signal's gain from its offset, that another order must add
_MOST_SWAPS = 4  # at one signal


def yellow_traps(signal: Signal, yields_to: Mapping[Move, Sequence[Move]]) -> set[Move]:
    """Return the turns that can get their yellow in gaps while the traffic that they cross stays green."""
    stages, following, found = signal.stages, successors(signal), set()
    for rings in by_barrier(signal):
        for ring in rings:
            others = [stages[j] for own in rings if own is not ring for j in own]
            for k in ring:
                stage, later = stages[k], stages[following[k] or 0] if following[k] is not None else None
                going = {m for own in others for m in own.protected if k != ring[-1]}
                going |= set(stage.protected) & set(later.protected if later else ())
                found |= {
                    move
                    for move in set(stage.permitted) - set(stage.on_red)
                    if not (later and move in set(later.moves) - set(later.on_red))
                    and not going.isdisjoint(yields_to.get(move, ()))
                }
    return found


def safe_orders(
    signal: Signal, kinds: Mapping[Move, str], yields_to: Mapping[Move, Sequence[Move]]
) -> list[Order]:
    """Return its own order, and those with left turns moved that have no yellow trap."""
    running = [k for rings in by_barrier(signal) for ring in rings for k in ring]
    swaps, found = list(_swaps(signal, kinds))[:_MOST_SWAPS], [signal.order]
    for chosen in product((False, True), repeat=len(swaps)):
        other = {a: b for pair, own in zip(swaps, chosen, strict=True) if own for a, b in (pair, pair[::-1])}
        order = tuple(signal.stages[other.get(k, k)].name for k in running)
        if other and not yellow_traps(replace(signal, order=order), yields_to):
            found.append(order)
    return found


def _swaps(signal: Signal, kinds: Mapping[Move, str]) -> Iterator[tuple[int, int]]:
    """Yield each stage of turns alone, with the stage of its own street next to it."""

    def straight(stage: Stage) -> set[str]:
        return {move[0] for move in stage.protected if kinds.get(move, "T") == "T"}

    if any(stage.carried is not None or not stage.intergreen_s for stage in signal.stages):
        return  # its intergreens are made for its order
    taken: set[int] = set()
    for rings in by_barrier(signal):
        for a, b in (pair for ring in rings for pair in pairwise(ring)):
            turning, through = sorted(
                (signal.stages[a], signal.stages[b]), key=lambda own: len(straight(own))
            )
            paired = len(rings) > 1 or not straight(through).isdisjoint(m[0] for m in turning.protected)
            if (
                turning.protected
                and not straight(turning)
                and straight(through)
                and paired
                and a not in taken
            ):
                taken.add(b)
                yield a, b


def choices_of(timings: Timings) -> list[list[Order]]:
    scenario = timings.model.scenario
    kinds, yields_to = turn_kinds(scenario), foes(scenario)
    return [
        safe_orders(signal, kinds, yields_to) if free else [signal.order]
        for signal, free in zip(
            timings.signals, timings.free["splits"] | timings.free["offsets"], strict=True
        )
    ]


def best_orders(
    loads: Loads, timings: Timings, x: Floats, choices: list[list[Order]]
) -> tuple[list[Order], Floats]:
    """Return each signal's order, and ``x`` with the offsets that go with them."""
    x, orders, rng = x.copy(), [own[0] for own in choices], np.random.default_rng(0)
    cycles, greens, free = timings.cycles(x), timings.greens(x), timings.free["offsets"]
    for cycle in np.unique(cycles):
        members = np.flatnonzero(cycles == cycle)
        if len(members) < 2 or all(len(choices[k]) < 2 for k in members):
            continue
        columns = [
            Choice(k, greens[k], green_windows(replace(timings.signals[k], order=order)))
            for k in members.tolist()
            for order in choices[k]
        ]
        pulls, ends = coupling(loads, columns, cycle), np.cumsum([0, *(len(choices[k]) for k in members)])
        present = np.exp(-2j * np.pi * x[timings.start_index[members]] / cycle)
        starts = [
            present,
            *np.where(free[members], np.exp(2j * np.pi * rng.random((_STARTS, len(members)))), present),
        ]
        best = max(
            (_climb(pulls, ends, own, free[members]) for own in starts),
            key=lambda z: (z.conj() @ pulls @ z).real,
        )
        for k, first, end in zip(members, ends, ends[1:], strict=False):
            taken = int(abs(best[first:end]).argmax())
            orders[k], x[timings.start_index[k]] = (
                choices[k][taken],
                -np.angle(best[first + taken]) * cycle / (2 * np.pi) % cycle,
            )
    return orders, x


def _climb(pulls: Floats, ends: NDArray[np.intp], phases: Floats, free: Flags) -> Floats:
    """Give each signal in turn its best order and offset. Its phase stands in the place of that order."""
    z = np.zeros(len(pulls), complex)
    z[ends[:-1]] = phases
    for _ in range(SWEEPS):
        before = z.copy()
        for k, (first, end) in enumerate(pairwise(ends)):
            pull = pulls[first:end] @ z
            own = np.exp(1j * np.angle(pull)) if free[k] else np.full(end - first, phases[k])
            worth = (own.conj() * pull).real
            taken = int(np.argmax(worth + (np.arange(end - first) == 0) * (_CHANGE * abs(worth[0]) + 1e-12)))
            z[first:end] = 0
            z[first + taken] = own[taken]
        if abs(z - before).max() < 1e-3:
            break
    return z
