"""The lane groups of a model, with the parameters of some links as symbols."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from nodecontrol.design.expressions import SYMBOLS
from nodecontrol.engine.controls import window_map
from nodecontrol.engine.model import Model, fading
from nodecontrol.engine.roads import Stretches
from nodecontrol.network.lane_groups import headways, lane_storage
from nodecontrol.network.parts import Diagram, Move, link_diagram

_OF_MOVES = ("saturation_vphpl", "critical_gap_s")
PARAMETERS = (
    "capacity_vphpl",
    "free_speed_kph",
    "wave_speed_kph",
    "jam_density_vpkmpl",
    "capacity_drop",
    *_OF_MOVES,
)


class Lanes(NamedTuple):
    """Columns that start as the model's own numbers. `Model.table` has those from ``initial_content`` on."""

    capacity: Any
    free_speed: Any
    wave_speed: Any
    jam_density: Any
    waiting_veh: Any
    quickest: Any
    clearing: Any  # by window: the steps that it is longer than the model's
    initial_content: Any
    default_priorities: Any
    drop_share: Any
    move_headway: Any
    use_weight: Any
    unopposed: Any
    gap: Any
    memory: Any

    def stretches(self, model: Model) -> Stretches:
        own = model.stretches
        length, is_ltm = (ca.DM(np.asarray(part, dtype=float)) for part in (own.length_m, own.is_ltm))
        return Stretches(Diagram(*self[:4]), length, is_ltm, self.waiting_veh, self.quickest)


def symbolic_lanes(model: Model, keys: Mapping[str, list[Any]], values: Mapping[str, ca.MX]) -> Lanes:
    """The step, and the lanes that each turn takes, stay the model's own."""
    own, windows = model.stretches, len(window_map(model).constant) // 3
    numbers = [
        *own.diagram,
        own.waiting_veh,
        own.quickest,
        np.zeros(windows),
        *map(model.table, Lanes._fields[7:]),
    ]
    kinds = [kind for kind in keys if kind in PARAMETERS]
    if not kinds:
        return Lanes(*map(ca.DM, numbers))
    lanes, symbols = Lanes(*(part.tolist() for part in numbers)), [ca.SX.sym(k, len(keys[k])) for k in kinds]
    changes: dict[str, dict[str, Any]] = {}
    of_moves: dict[str, dict[Move, Any]] = {kind: {} for kind in _OF_MOVES}
    for kind, column in zip(kinds, symbols, strict=True):
        for name, symbol in zip(keys[kind], ca.vertsplit(column), strict=True):
            if kind in _OF_MOVES:
                changes.setdefault(name[0], {})
                of_moves[kind][name] = symbol
            else:
                changes.setdefault(name, {})[kind] = symbol
    for name, given in changes.items():
        _set_link(model, name, given, of_moves["saturation_vphpl"], lanes)
    for r, budget in enumerate(model.budgets):
        if budget.foes and (gap_s := of_moves["critical_gap_s"].get(budget.moves[0])) is not None:
            lanes.gap[r] = ca.fmax(gap_s - budget.follow_up_s / 2, 0.0) / model.grid.step_s
            lanes.memory[r] = fading(gap_s, model.grid.step_s)
    _set_budgets(model, {k for name in changes for k in model.groups_of[name]}, lanes)
    function = ca.Function("lanes", symbols, [ca.densify(ca.vertcat(ca.SX(0, 1), *part)) for part in lanes])
    return Lanes(*function(*(values[kind] for kind in kinds)))


def _set_link(
    model: Model, name: str, given: dict[str, Any], saturations: Mapping[Move, Any], lanes: Lanes
) -> None:
    owner = replace(model.scenario.graph.link[name], **given)
    whole = link_diagram(owner, SYMBOLS)
    for k in model.groups_of[name]:
        group, link, diagram = model.groups[k], model.links[k], whole
        if group.cut is not None:
            diagram = whole.narrowed(link.lanes / owner.lanes, group.cut.storage, SYMBOLS)
            density = ca.fmin(group.cut.density_vpkmpl * link.lanes / 1000, diagram.jam_density)
            lanes.initial_content[k] = density * link.length_m
        for column, value in zip(lanes, diagram, strict=False):
            column[k] = value
        if group.lane_waits:
            lanes.waiting_veh[k] = lane_storage(link, diagram, SYMBOLS)
        turns = zip(group.splits.targets, group.saturations_vphpl, strict=False)
        if own := headways(link, diagram, [saturations.get((name, target), old) for target, old in turns]):
            first = int(model.layout.move_start[k])
            lanes.move_headway[first : first + len(own)] = own
            lanes.quickest[k] = ca.mmin(ca.vertcat(*own))
        if owner.priority_vph is None or not group.at_end:
            lanes.default_priorities[k] = whole.capacity * 3600 * group.share
        for d in np.flatnonzero(model.roads.drop_link == k):
            lanes.drop_share[d] = owner.capacity_drop


def _set_budgets(model: Model, changed: set[int], lanes: Lanes) -> None:
    """Green time and gaps are spent by saturation headways, which follow the capacity."""
    step = model.grid.step_s
    for r, budget in enumerate(model.budgets):
        if (
            budget.kind not in ("green", "yield")
            or (k := model.index[next(iter(budget.weights))[0]]) not in changed
        ):
            continue
        first, link = int(model.layout.use_start[model.resources.limit[r]]), model.links[k]
        weights = [lanes.move_headway[model.move_index[move]] / lanes.capacity[k] for move in budget.weights]
        lanes.use_weight[first : first + len(weights)] = [weight / step for weight in weights]
        if budget.foes:
            lanes.unopposed[r] = ca.fmin(weights[0] * link.lanes / budget.follow_up_s, 1.0)
        for w, window in enumerate(budget.windows, int(model.resources.window_start[r])):
            if window.clears_veh is not None:
                length = weights[0] * ca.fmax(lanes.waiting_veh[k], window.clears_veh)
                lanes.clearing[w] = (length - (window.end - window.start)[-1]) / step
