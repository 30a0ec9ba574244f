"""The room that each signalled movement has for its queue: its bay, or the block before it."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nodecontrol._compiled import Floats
from nodecontrol.engine.model import Model
from nodecontrol.network.parts import Move
from nodecontrol.network.turn_kinds import turn_kinds

_FULL = 0.6  # of what a lane holds at a standstill: a queue reaches further back than its vehicles would
_SHORTEST_M = 25.0  # a shorter block is a part of its junction
_FURTHEST_M = 2000.0


class Storage(NamedTuple):
    """Places are those of the model's lane groups.

    Attributes:
        length_m: by movement; infinite where no signal lies before it.
        queues: by group, the share of each group's queue that is waiting for it.
        full_veh: by group, the queue at which a bay or a block overflows there; infinite for the others.
    """

    length_m: dict[Move, float]
    queues: sparse.csr_array
    full_veh: Floats


def storage(model: Model, flows: Floats) -> Storage:
    scenario, links, count = model.scenario, model.links, len(model.links)
    signalled = {part for s in scenario.signals for move in s.moves for part in model.parts.get(move, ())}
    kinds, bays = turn_kinds(scenario), {own.move: own.bay_m for own in scenario.movements}
    source, target = model.layout.move_input, model.roads.move_target
    total, into = np.bincount(source, flows + 1e-9, count), defaultdict[int, list[int]](list)
    for m in np.argsort(-flows, kind="stable").tolist():
        into[int(target[m])].append(m)

    def is_pocket(k: int, m: int) -> bool:
        """A lane that only turns, and that begins beside another of its road."""
        group, beside = model.groups[k], model.groups[source[m]].splits.targets
        turns = all(kinds.get((group.owner, own), "T") != "T" for own in group.splits.targets)
        roads = [links[model.index[name]].road for name in beside if name != group.link.name]
        return bool(turns and not group.cut and group.link.road and group.link.road in roads)

    lengths, full = dict[int, float](), np.full(count, np.inf)
    shares = sparse.lil_array((count, count))
    for k in {model.index[name] for name, _ in signalled}:
        place, share, length_m, room_m = k, 1.0, links[k].length_m, math.inf
        shares[k, k] = 1.0
        while into[place] and length_m < _FURTHEST_M:
            m = into[place][0]
            ends_block = any(model.moves[own] in signalled for own in into[place])
            if room_m == math.inf and (ends_block or (place == k and is_pocket(k, m))):
                room_m = length_m
                full[place] = _full_veh(model, place) if length_m >= _SHORTEST_M else np.inf
            if ends_block or shares[k, source[m]]:
                break
            place, share = int(source[m]), share * (flows[m] + 1e-9) / total[source[m]]
            shares[k, place], length_m = share, length_m + links[place].length_m
        lengths[k], group = room_m, model.groups[k]
        if all(bays.get((group.owner, own)) for own in group.splits.targets) and group.cut:
            full[k] = _full_veh(model, k)
    by_move = {
        move: bays.get(move) or min(lengths[model.index[name]] for name, _ in parts)
        for move, parts in model.parts.items()
        if parts[0] in signalled
    }
    return Storage(by_move, sparse.csr_array(shares), full)


def _full_veh(model: Model, k: int) -> float:
    link = model.links[k]
    return max(_FULL * link.diagram.jam_density * link.length_m, 1.5 * link.lanes)
