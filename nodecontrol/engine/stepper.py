"""Run a model forward, in one go or piece by piece, and take its gradient."""

import numpy as np

from nodecontrol._compiled import Floats, Indices
from nodecontrol.engine import adjoint_kernel, step_kernel
from nodecontrol.engine.layout import (
    Controls,
    ControlsBar,
    Lines,
    Resources,
    Roads,
    Schedule,
    Scratch,
    State,
    Tally,
)
from nodecontrol.engine.model import Model
from nodecontrol.engine.schedule import class_shares
from nodecontrol.errors import InputError
from nodecontrol.node.layout import Layout, workspace

MAX_TALLY = 200_000_000
# A longer run is differentiated in stretches of this much tape, each simulated again from a checkpoint.
TAPE_BYTES = 128 * 2**20
_WORK_PER_CALL = 100_000_000  # kernels return about once a second, so that Ctrl-C is heard


class Stepper:
    """The state of one run. It can be reset and run again, but by one thread at a time.

    Args:
        interval_starts_s: the intervals of `tally`; by default the whole run is one.
        detail: also tally distance, density and flows, which a design does not need.
        guards: also tally where priorities and meters start to act.
    """

    def __init__(
        self,
        model: Model,
        interval_starts_s: Floats | None = None,
        *,
        detail: bool = False,
        guards: bool = False,
    ) -> None:
        self.model, self.schedule = model, model.schedule
        self.interval_starts_s = (
            np.array([model.grid.start_s]) if interval_starts_s is None else interval_starts_s
        )
        self.tally = _tally(model, self.interval_starts_s, detail, guards)
        self.initial, self.initial_lines = _initial_state(model)
        self.lines = Lines(*(line.copy() for line in self.initial_lines))
        self._work, self._scratch = workspace(model.layout), _scratch(model)
        self._work.served[:] = 1.0
        self._rows = np.zeros((2, len(self.initial)))
        self._tape = np.zeros((0, 0))
        self._tape_step = 0
        self._checkpoints: list[tuple[int, Floats, Lines]] = []
        self.first_step = 0
        self.reset()

    @property
    def state(self) -> State:
        """The present state, as views that can be written to."""
        return _unpack(self.model, self._rows[0])

    @property
    def row(self) -> Floats:
        """The parts of `state`, one after another."""
        return self._rows[0]

    @property
    def held(self) -> Floats:
        """By link and class, the vehicles that were held up in the last step."""
        return self._scratch.held

    @property
    def queues(self) -> Floats:
        """By link, the vehicles that were held up in the last step."""
        return self._scratch.held.reshape(-1, self.model.classes).sum(axis=1)

    @property
    def outflows(self) -> Floats:
        """By link, the vehicles that left in the last step."""
        return self._scratch.outflow

    def reset(self) -> None:
        """Go back to `initial` and `initial_lines`, at `first_step`, and clear the tally."""
        self.step = self.first_step
        self._restore(self.initial, self.initial_lines)
        for sums in self.tally[1:]:
            sums[:] = 0
        self.tally.peak_step[:] = self.model.grid.steps  # an interval without a queue has no such step

    def advance(self, controls: Controls, end_step: int | None = None) -> None:
        end = self._end(end_step)
        stride = max(_WORK_PER_CALL // len(self.initial), 1)
        while self.step < end:
            self._run(controls, min(self.step + stride, end), self._rows, self.tally)

    def record(self, controls: Controls, end_step: int | None = None) -> None:
        """Reset, run, and keep what `gradient` needs."""
        self.reset()
        end = self._end(end_step)
        rows = min(max(TAPE_BYTES // self.initial.nbytes, int((end - self.step) ** 0.5)), end - self.step) + 1
        if len(self._tape) < rows:
            self._tape = np.zeros((rows, len(self.initial)))
        self._checkpoints = []
        while self.step < end:
            self._checkpoints.append(
                (self.step, self._rows[0].copy(), Lines(*(a.copy() for a in self.lines)))
            )
            stop = min(self.step + rows - 1, end)
            self._run(controls, stop, self._tape if stop == end else self._rows, self.tally)

    def gradient(self, controls: Controls, held_bar: Floats, peak_bar: Floats | None = None) -> ControlsBar:
        """After `record`: the gradient of ``sum(held_bar * tally.held) + sum(peak_bar * tally.peak)``."""
        model, end = self.model, self.step
        held_bar = np.broadcast_to(held_bar, self.tally.held.shape).astype(float, order="C")
        peak_bar = np.broadcast_to(0.0 if peak_bar is None else peak_bar, self.tally.peak.shape).astype(
            float, order="C"
        )
        result = ControlsBar(*(np.zeros_like(getattr(controls, name)) for name in ControlsBar._fields))
        state_bar, lines_bar = np.zeros_like(self.initial), Lines(*map(np.zeros_like, self.lines))
        scratch_bar, stop = _scratch(model), end
        if len(self._checkpoints) > 1:
            final = self._rows[0].copy(), Lines(*(line.copy() for line in self.lines))
            spare = _tally(model, self.interval_starts_s[:1], detail=False, guards=False)
        for first, state, lines in reversed(self._checkpoints):
            if len(self._checkpoints) > 1 and (stop < end or self._tape_step != first):
                self.step = first
                self._restore(state, lines)
                self._run(controls, stop, self._tape, spare)
            adjoint_kernel.pull_back_steps(
                *self._inputs(controls), first, stop, self._tape, self.tally, held_bar, peak_bar, state_bar,
                lines_bar, self._work, self._scratch, scratch_bar, result,
            )  # fmt: skip
            stop = first
        if len(self._checkpoints) > 1:
            self.step = end
            self._restore(*final)
        return result

    def _end(self, end_step: int | None) -> int:
        return self.model.grid.steps if end_step is None else min(int(end_step), self.model.grid.steps)

    def _restore(self, state: Floats, lines: Lines) -> None:
        self._rows[0] = state
        for own, kept in zip(self.lines, lines, strict=True):
            own[:] = kept

    def _inputs(self, controls: Controls) -> tuple[Layout, Roads, Resources, Schedule, Controls, int | None]:
        model = self.model
        classes = None if model.classes == 1 else model.classes
        return model.layout, model.roads, model.resources, self.schedule, controls, classes

    def _run(self, controls: Controls, end: int, tape: Floats, tally: Tally) -> None:
        if tape is self._tape:
            tape[0], self._tape_step = self._rows[0], self.step
        row = step_kernel.advance(
            *self._inputs(controls), self.step, end, tape, self.lines, self._work, self._scratch, tally
        )
        self._rows[0], self.step = tape[row], end


def _sizes(model: Model) -> list[int]:
    by_class = [int(model.roads.cell_start[-1]), len(model.moves), len(model.sources)]
    return [
        *(size * model.classes for size in by_class),
        len(model.budgets),
        len(model.links) * bool(model.is_ltm.any()),
    ]


def _unpack(model: Model, row: Floats) -> State:
    return State(*np.split(row, np.cumsum(_sizes(model))[:-1]))


def _initial_state(model: Model) -> tuple[Floats, Lines]:
    roads, classes = model.roads, model.classes
    row = np.zeros(sum(_sizes(model)))
    state = _unpack(model, row)
    lines = Lines(
        np.zeros(int(roads.line_start[-1]) * classes),
        np.zeros(roads.wave_start[-1]),
        np.zeros(len(model.links) * classes),
    )
    mix = class_shares(model.scenario) * model.pce
    mix /= mix.sum() or 1.0
    content = model.initial_content
    cells = np.diff(roads.cell_start).astype(int)
    cell = state.cell.reshape(-1, classes)
    cell[:] = np.repeat(content / cells, cells)[:, None] * mix
    if model.is_ltm.any():
        # Vehicles reach the end, and room reaches the start, evenly over the time that each takes.
        is_ltm, line = np.flatnonzero(model.is_ltm), lines.vehicles.reshape(-1, classes)
        line[:] = _spread(content, roads.line_start, roads.line_lag)[:, None] * mix
        lines.room[:] = _spread(roads.jam - content, roads.wave_start, roads.wave_lag)
        due, freed = roads.line_start[is_ltm].astype(int), roads.wave_start[is_ltm]
        cell[roads.cell_start[is_ltm]], line[due] = line[due], 0.0
        state.room[is_ltm], lines.room[freed] = lines.room[freed], 0.0
        lines.transit.reshape(-1, classes)[is_ltm] = np.add.reduceat(line, due)
    return row, lines


def _spread(amounts: Floats, start: Indices, lag: Floats) -> Floats:
    link = np.repeat(np.arange(len(lag)), np.diff(start))
    return amounts[link] * np.clip(lag[link] - (np.arange(len(link)) - start[link]), 0, 1) / lag[link]


def _scratch(model: Model) -> Scratch:
    links, cells = len(model.links), int(model.roads.cell_start[-1])
    return Scratch(
        moving=np.zeros(cells),
        bound=np.zeros(cells, np.uint32),
        end=np.zeros(links),
        scale=np.zeros(links),
        supply_bound=np.zeros(links, np.uint32),
        dropped_by=np.zeros(len(model.roads.drop_link), np.uint32),
        demand=np.zeros(len(model.moves)),
        limit=np.zeros(model.limit_count),
        permitted=np.zeros(len(model.budgets)),
        inflow=np.zeros((links + 1) * model.classes),
        outflow=np.zeros(links),
        held=np.zeros(links * model.classes),
    )


def _tally(model: Model, interval_starts_s: Floats, detail: bool, guards: bool) -> Tally:
    count, links, classes = len(interval_starts_s), len(model.links), model.classes
    cells, detailed = int(model.roads.cell_start[-1]), len(interval_starts_s) * detail
    if (
        size := count * links * (classes + 2 + 6 * guards)
        + detailed * (2 * cells + len(model.moves)) * classes
    ) > MAX_TALLY:
        raise InputError(
            f"The results would have {size:,} values; the limit is {MAX_TALLY:,}. Lengthen their interval."
        )
    return Tally(
        interval=model.grid.rows(interval_starts_s),
        held=np.zeros((count, links * classes)),
        peak=np.zeros((count, links)),
        peak_step=np.zeros((count, links), np.uint32),
        guard=np.zeros((count * guards, links, 6)),
        free=np.zeros((detailed, cells * classes)),
        present=np.zeros((detailed, cells)),
        moved=np.zeros((count, len(model.moves) * classes * detail)),
    )
