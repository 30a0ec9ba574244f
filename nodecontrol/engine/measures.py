"""The tally of a stepped run, turned into its result."""

import numpy as np

from nodecontrol._compiled import Floats
from nodecontrol.engine.layout import Tally
from nodecontrol.engine.model import Model
from nodecontrol.engine.result import Balance, Field, SimulationResult
from nodecontrol.engine.stepper import Stepper
from nodecontrol.network.plan import Plan, plan_notes


def stepped_result(stepper: Stepper, plan: Plan) -> SimulationResult:
    """Return the result of a detailed run that has reached its end."""
    model, tally = stepper.model, stepper.tally
    roads, step, pce = model.roads, model.grid.step_s, model.pce

    def vehicles(values: Floats) -> Floats:
        return values.reshape(*values.shape[:-1], -1, model.classes) / pce

    # A lengthened link counts only the time and distance of its real length.
    sums, real = stepper.sums(), model.stretches.length_m / model.length_m
    free, moved = vehicles(sums.free) * real[:, None], vehicles(sums.moved)
    times = np.append(stepper.interval_starts_s, model.grid.end_s)
    state, schedule = stepper.state, model.schedule
    initial = stepper.start.row[: len(state.cell) + len(state.front) + len(state.origin)]
    steps_in_row = np.bincount(schedule.demand_row, minlength=len(schedule.demand))
    balance = Balance(
        initial=float(vehicles(initial).sum() + vehicles(stepper.start.lines.vehicles).sum()),
        arrived=float(vehicles(steps_in_row @ schedule.demand).sum()),
        exited=float(moved[:, roads.move_target == len(model.links)].sum()),
        inside=float(sum(vehicles(part).sum() for part in (state.cell, state.front, stepper.lines.vehicles))),
        waiting=float(vehicles(state.origin).sum()),
    )
    return SimulationResult(
        scenario=model.scenario,
        plan=plan,
        engine="ltm" if model.is_ltm.all() else "cells and ltm" if model.is_ltm.any() else "cells",
        step_s=step,
        times_s=times,
        vehicles=balance,
        notes=(*model.notes, *plan_notes(plan, model.scenario)),
        _measures=model.link_sums(
            vehicles(sums.held) * step, free * step, sums.peak, moved, vehicles(sums.stops)
        ),
        _fields=_Fields(model, tally, np.diff(times)[:, None] / step),
    )


class _Fields(dict[str, Field]):
    """Works out a link's field when it is first asked for."""

    def __init__(self, model: Model, tally: Tally, steps: Floats) -> None:
        self.model, self.steps, self.present = model, steps, tally.present.copy()
        self.free = tally.free.reshape(*tally.present.shape, -1).sum(axis=2)

    def __missing__(self, name: str) -> Field:
        model, starts = self.model, self.model.roads.cell_start
        ends, own = model.ends[name], model.index[name]
        edges, room, stretches = [0.0], [], []
        # Parallel lane groups make one stretch, after the trunk's.
        for side_by_side in [ends] if ends == [own] else [[own], ends]:
            counts = {int(starts[k + 1] - starts[k]) for k in side_by_side}
            cells = counts.pop() if len(counts) == 1 else 1
            sums = np.zeros((2, len(self.steps), cells))
            for k in side_by_side:
                for total, values in zip(sums, (self.present, self.free), strict=True):
                    total += values[:, starts[k] : starts[k + 1]].reshape(len(values), cells, -1).sum(axis=2)
            stretches.append(sums)
            lane_km = sum(model.length_m[k] * model.links[k].lanes for k in side_by_side) / 1000
            room += [lane_km / cells] * cells
            edges += list(edges[-1] + np.linspace(0, model.links[side_by_side[0]].length_m, cells + 1)[1:])
        held, moving = np.concatenate(stretches, axis=2)
        share = np.divide(moving, held, out=np.ones_like(held), where=held > 1e-9)
        speed = np.minimum(share, 1) * model.scenario.graph.link[name].diagram.free_speed * 3.6
        self[name] = Field(np.array(edges), held / self.steps / room, speed)
        return self[name]
