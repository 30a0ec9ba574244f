"""Actuated signals as the tables that `actuation_kernel` reads."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from nodecontrol._compiled import indices, starts
from nodecontrol.engine.layout import CLOCK_SIZE
from nodecontrol.engine.wiring import Wiring
from nodecontrol.network.cycle import ring_stages
from nodecontrol.network.signal import Signal, Stage, is_actuated

_LEAST_GAP_S = 0.5
_PASSING_S = 2.0  # a vehicle's flow lasts about this long, so a gap in the flow is that much shorter


class _Phase(NamedTuple):
    """A row of `Resources.phase`, in steps."""

    window: float
    intergreen: float
    initial: float
    gap: float
    green: float
    most: float
    skippable: float
    to_force_off: float
    barrier: float


def actuation_tables(model: Wiring, step_s: float) -> dict[str, Any]:
    """Return the fields of `Resources` from ``window_clock`` on."""
    firsts = starts([len(budget.windows) for budget in model.budgets])
    first_row = {b.name: int(firsts[r]) for r, b in enumerate(model.budgets) if b.kind == "stages"}
    clock: dict[tuple[str, int], int] = {}
    ring_counts, phase_counts, phases, moves = [], list[int](), [], []
    for signal in filter(is_actuated, model.scenario.signals):
        rings, row = ring_stages(signal), first_row[signal.name]
        ring_counts.append(len(rings))
        for ring, own in rings.items():
            clock[signal.name, ring] = (len(phase_counts) + 1) * CLOCK_SIZE
            phase_counts.append(len(own))
            for stage, _ in own:
                # One ring has no other to wait for, so each of its stages is a barrier.
                phases.append(_phase(stage, row, stage.barrier if len(rings) > 1 else row, step_s))
                moves.append(
                    [model.move_index[p] for m in _detected(signal, stage) for p in model.parts.get(m, ())]
                )
                row += 1
    return {
        "window_clock": indices([clock.get((b.name, w.ring), 0) for b in model.budgets for w in b.windows]),
        "ring_start": starts(ring_counts),
        "phase_start": starts(phase_counts),
        "phase": np.array(phases, dtype=float).reshape(-1, len(_Phase._fields)),
        "detector_start": starts([len(own) for own in moves]),
        "detector_move": indices([m for own in moves for m in own]),
        "step_s": float(step_s),
    }


def _phase(stage: Stage, row: int, barrier: int, step_s: float) -> _Phase:
    called = stage.recall != "max"
    return _Phase(
        row,
        stage.intergreen_s / step_s,
        (stage.shortest_s if stage.initial_s is None else stage.initial_s) / step_s,
        max(stage.gap_s - _PASSING_S, 1.0) * (stage.gap_s >= _LEAST_GAP_S) / step_s if called else np.inf,
        stage.green_s / step_s,
        (stage.max_green_s or 0.0) / step_s * (called and stage.force_off == "none"),
        stage.recall == "none",
        stage.force_off == "fixed",
        barrier,
    )


def _detected(signal: Signal, stage: Stage) -> Iterator[tuple[str, str]]:
    """A movement calls and extends the stages that protect it, or else those that permit it."""
    yield from stage.detected or ()
    for move in stage.moves if stage.detected is None else ():
        protected_elsewhere = move not in stage.protected and any(
            move in own.protected for own in signal.stages
        )
        if not protected_elsewhere and not all(move in own.moves for own in signal.stages):
            yield move
