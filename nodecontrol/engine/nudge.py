"""Add vehicles to a run, or take them out, as an observer does to follow its detectors."""

import numpy as np
from numpy.typing import NDArray

from nodecontrol._compiled import Floats
from nodecontrol.engine.stepper import Stepper


class Nudge:
    """Those waiting to enter go first, and come last.

    Args:
        link_of: for each of the model's links, the position of the scenario's link that it belongs to.
    """

    def __init__(self, stepper: Stepper, link_of: NDArray[np.intp]) -> None:
        model, roads = stepper.model, stepper.model.roads
        self._stepper, self._link_of, self._source = stepper, link_of, link_of[roads.source_link]
        cells = np.diff(roads.cell_start).astype(int)
        self._cell_group = np.repeat(np.arange(len(cells)), cells)
        self._slot_group = np.repeat(np.arange(len(cells)), np.diff(roads.line_start).astype(int))
        self._cell_link, self._jam = link_of[self._cell_group], np.repeat(roads.jam, cells)
        self._cell_share = self._jam / np.bincount(self._cell_link, self._jam)[self._cell_link]
        mix = model.schedule.demand.reshape(-1, model.classes).sum(axis=0) + 1e-9
        self._mix = mix / mix.sum()

    def __call__(self, change: Floats) -> None:
        """Add these passenger cars to each of the scenario's links."""
        model, state, lines, link_of = (
            self._stepper.model,
            self._stepper.state,
            self._stepper.lines,
            self._link_of,
        )
        cell, front, origin, slots, transit = (
            part.reshape(-1, model.classes)
            for part in (state.cell, state.front, state.origin, lines.vehicles, lines.transit)
        )
        move_group = model.layout.move_input.astype(int)

        def by_group() -> Floats:
            parts = (self._cell_group, cell), (move_group, front)
            return sum(np.bincount(g, own.sum(axis=1), len(transit)) for g, own in parts) + transit.sum(
                axis=1
            )

        before, waiting = by_group(), origin.sum(axis=1)
        outside = np.where(waiting > 0, np.maximum(change[self._source], -waiting), 0.0)
        change = change.copy()
        change[self._source] -= outside
        content = np.bincount(link_of, before)
        scale = np.clip(1 + change / np.maximum(content, 1e-9), 0.0, 2.0)
        for own, group in ((cell, self._cell_group), (front, move_group), (slots, self._slot_group)):
            own *= scale[link_of[group], None]
        transit *= scale[link_of, None]
        cell += (np.maximum(change - content, 0.0)[self._cell_link] * self._cell_share)[:, None] * self._mix
        # What would pass jam density can only be waiting to enter, or is noise.
        over = np.clip(cell.sum(axis=1) - self._jam, 0.0, None)
        cell *= (1 - over / np.maximum(cell.sum(axis=1), 1e-9))[:, None]
        outside += np.bincount(self._cell_link, over)[self._source]
        mix = np.where(waiting[:, None] > 1e-9, origin / np.maximum(waiting, 1e-9)[:, None], self._mix)
        origin[:] = np.maximum(waiting + outside, 0.0)[:, None] * mix
        if len(state.room):
            state.room[:] -= (by_group() - before) * model.is_ltm
