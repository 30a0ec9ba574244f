"""The stages that a controller can call, and the safe way from one to another."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

from nodecontrol.errors import InputError
from nodecontrol.network.checks import MAX_STAGES
from nodecontrol.network.parts import Move
from nodecontrol.network.pedestrians import least_greens
from nodecontrol.network.signal import Signal, Stage, by_barrier

RED, PERMITTED, PROTECTED = range(3)
_YELLOW_S = 3.0  # where a signal has none of its own


class Change(NamedTuple):
    """The intergreen between two stages. It is the signal's ``own`` where they follow each other there."""

    yellow_s: float
    all_red_s: float
    own: bool

    @property
    def duration_s(self) -> float:
        return self.yellow_s + self.all_red_s


def right(stage: Stage, move: Move) -> int:
    return PROTECTED if move in stage.protected else PERMITTED if move in stage.permitted else RED


def is_fixed(stage: Stage) -> bool:
    return stage.max_green_s is not None and stage.max_green_s <= stage.shortest_s


def phase_sets(signal: Signal) -> list[tuple[int, ...]]:
    """Return the sets of phases that can run together: one of each ring, within a barrier."""
    sets: list[tuple[int, ...]] = []
    for rings in by_barrier(signal):
        for phases in product(*rings):
            sets.append(phases)
            if len(sets) > 16 * MAX_STAGES:
                raise InputError(
                    f"Signal '{signal.name}' has too many sets of phases to call. Use fewer rings."
                )
    return sets


def has_rings(signal: Signal) -> bool:
    return any(len(rings) > 1 for rings in by_barrier(signal))


def one_ring(signal: Signal) -> Signal:
    """Return the signal with a stage for each of its `phase_sets`, under the strictest of their limits."""
    stages, shortest = [], least_greens(signal).tolist()
    for members in phase_sets(signal):
        phases = [_at_least(signal.stages[k], shortest[k]) for k in members]
        if len(phases) == 1:
            stages.append(replace(phases[0], ring=1, barrier=1))
            continue
        least = max(phase.shortest_s for phase in phases)
        most = min((p.max_green_s for p in phases if p.max_green_s is not None), default=None)
        protected = {move for phase in phases for move in phase.protected}
        stages.append(
            Stage(
                "+".join(phase.name for phase in phases),
                green_s=max(min(phase.green_s for phase in phases), least),
                protected=tuple(protected),
                permitted=tuple({move for phase in phases for move in phase.permitted} - protected),
                yellow_s=max(phase.yellow_s for phase in phases),
                all_red_s=max(phase.all_red_s for phase in phases),
                min_green_s=least,
                max_green_s=None if most is None else max(most, least),
            )
        )
    return replace(signal, stages=tuple(stages), crossings=(), reference_stages=(), order=())


def _at_least(stage: Stage, green_s: float) -> Stage:
    if green_s <= stage.shortest_s:
        return stage
    return replace(
        stage, min_green_s=green_s, max_green_s=stage.max_green_s and max(stage.max_green_s, green_s)
    )


class Order:
    """Which stage may follow which.

    A fixed stage, or one without traffic, is a clearance or serves pedestrians. It cannot be told which other
    stages rely on it, so a signal that has one keeps its order. Any other may skip stages.
    """

    def __init__(self, signal: Signal) -> None:
        self.stages, self._rings = one_ring(signal).stages, has_rings(signal)
        self.kept = not self._rings and any(is_fixed(stage) or not stage.moves for stage in self.stages)
        self._yellow_s = max(stage.yellow_s for stage in self.stages) or _YELLOW_S
        self._changes: dict[tuple[int, int], Change] = {}
        self._all_red_s = max(stage.all_red_s for stage in self.stages)

    def after(self, stage: int) -> int:
        return (stage + 1) % len(self.stages)

    def change(self, old: int, new: int) -> Change:
        if (old, new) not in self._changes:
            self._changes[old, new] = self._change(old, new)
        return self._changes[old, new]

    def _change(self, old: int, new: int) -> Change:
        stage = self.stages[old]
        if new == self.after(old) and not self._rings:
            return Change(stage.yellow_s, stage.all_red_s, True)
        return Change(self._yellow_s, self._all_red_s, False)

    def during(self, old: int, new: int, move: Move) -> int:
        """Return a movement's right of way in the intergreen."""
        stage = self.stages[old]
        before, after = right(stage, move), right(self.stages[new], move)
        if not self.change(old, new).own:
            carried = after >= before
        elif stage.carried is None or not stage.intergreen_s:
            carried = after != RED
        else:
            carried = move in stage.carried
        return before if carried else RED
