"""The state of a stepped run: its parts, how it starts, and how it is handed to another run."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nodecontrol._compiled import Floats, Indices
from nodecontrol.engine.layout import CLOCK_SIZE, Lines, State, TablesBar
from nodecontrol.engine.model import Model
from nodecontrol.engine.schedule import class_shares


class Snapshot(NamedTuple):
    """Where the traffic stands, as a run that starts there reads it."""

    row: Floats  # the parts of `State`, one after another, without the last
    lines: Lines


def _sizes(model: Model) -> list[int]:
    by_class = [int(model.roads.cell_start[-1]), len(model.moves), len(model.sources)]
    rooms = len(model.links) * bool(model.is_ltm.any())
    rings = len(model.resources.phase_start) - 1
    return [
        *(size * model.classes for size in by_class),
        len(model.budgets),
        rooms,
        (rings + 1) * CLOCK_SIZE * bool(rings),
    ]


def unpack(model: Model, row: Floats) -> State:
    return State(*np.split(row, np.cumsum(_sizes(model))))


def snapshot(model: Model, row: Floats, lines: Lines, step: int) -> Snapshot:
    """Return a copy of the state after this many steps."""
    vehicles = lines.vehicles.reshape(-1, model.classes)[_turned(model.roads.line_start, step)]
    room = lines.room[_turned(model.roads.wave_start, step)]
    return Snapshot(row[: sum(_sizes(model))].copy(), Lines(vehicles.ravel(), room, lines.transit.copy()))


def initial_state(model: Model) -> Snapshot:
    roads, classes, content, mix = model.roads, model.classes, model.initial_content, _mix(model)
    row = np.zeros(sum(_sizes(model)))
    state = unpack(model, row)
    lines = Lines(
        np.zeros(int(roads.line_start[-1]) * classes),
        np.zeros(roads.wave_start[-1]),
        np.zeros(len(model.links) * classes),
    )
    cells = np.diff(roads.cell_start).astype(int)
    cell = state.cell.reshape(-1, classes)
    cell[:] = np.repeat(content / cells, cells)[:, None] * mix
    if model.is_ltm.any():
        # Vehicles reach the end, and room reaches the start, evenly over the time that each takes.
        ltm, line = np.flatnonzero(model.is_ltm), lines.vehicles.reshape(-1, classes)
        link, share, _ = _spread(roads.line_start, roads.line_lag)
        line[:] = (content[link] * share)[:, None] * mix
        link, share, _ = _spread(roads.wave_start, roads.wave_lag)
        lines.room[:] = (roads.jam - content)[link] * share
        due, freed = roads.line_start[ltm].astype(int), roads.wave_start[ltm]
        cell[roads.cell_start[ltm]], line[due] = line[due], 0.0
        state.room[ltm], lines.room[freed] = lines.room[freed], 0.0
        lines.transit.reshape(-1, classes)[ltm] = np.add.reduceat(line, due)
    return Snapshot(row, lines)


def pull_back_initial(model: Model, row_bar: Floats, lines_bar: Lines, tables: TablesBar) -> None:
    """Add to ``tables`` the gradient that passes through `initial_state`."""
    roads, links, content, mix = model.roads, len(model.links), model.initial_content, _mix(model)
    state = unpack(model, row_bar)
    cell, line, transit = (
        part.reshape(-1, model.classes) @ mix for part in (state.cell, lines_bar.vehicles, lines_bar.transit)
    )
    firsts = roads.cell_start[:-1].astype(int)
    tables.initial_content[:] += ~model.is_ltm * np.add.reduceat(cell, firsts) / np.diff(roads.cell_start)
    if not model.is_ltm.any():
        return
    ltm = np.flatnonzero(model.is_ltm)
    link, share, slope = _spread(roads.line_start, roads.line_lag)
    line += transit[link]
    line[roads.line_start[ltm]] = cell[firsts[ltm]]
    tables.initial_content[:] += np.bincount(link, line * share, links)
    tables.line_lag[:] += np.bincount(link, line * slope, links) * content
    link, share, slope = _spread(roads.wave_start, roads.wave_lag)
    room = lines_bar.room.copy()
    room[roads.wave_start[ltm]] = state.room[ltm]
    empty_bar = np.bincount(link, room * share, links)
    tables.jam[:] += empty_bar
    tables.initial_content[:] -= empty_bar
    tables.wave_lag[:] += np.bincount(link, room * slope, links) * (roads.jam - content)


def _mix(model: Model) -> Floats:
    mix = class_shares(model.scenario) * model.pce
    return mix / (mix.sum() or 1.0)


def _spread(start: Indices, lag: Floats) -> tuple[NDArray[np.intp], Floats, Floats]:
    """Return each slot's link, its share of what is on the way, and the slope of that in the lag."""
    link = np.repeat(np.arange(len(lag)), np.diff(start))
    left = lag[link] - (np.arange(len(link)) - start[link])
    share = np.clip(left, 0, 1) / lag[link]
    return link, share, (((left >= 0) & (left < 1)) - share) / lag[link]


def _turned(ring_start: Indices, steps: int) -> NDArray[np.intp]:
    """Return the slots of all rings, in the order in which a run that starts ``steps`` later reads them."""
    sizes = np.diff(ring_start).astype(int)
    first, size = np.repeat(ring_start[:-1].astype(int), sizes), np.repeat(sizes, sizes)
    return first + (np.arange(len(first)) - first + steps) % np.maximum(size, 1)
