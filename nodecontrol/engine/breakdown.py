"""Which queue sets off each link's capacity drop.

It is counted in vehicles that are held up, so it depends neither on the step nor on how the road is cut
into links.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from nodecontrol._compiled import indices, starts
from nodecontrol.network.parts import Link, Move

REACH_M = 1000.0


def drop_tables(links: list[Link], moves: list[Move]) -> dict[str, Any]:
    """Return the parts of `Roads` that belong to the links with a drop."""
    index, feeding = {link.name: k for k, link in enumerate(links)}, defaultdict(list)
    for source, target in moves:
        # A queue at a ramp's meter stands off the road, and costs it no capacity.
        if target in index and links[index[source]].kind != "on_ramp":
            feeding[index[target]].append(index[source])
    dropping = [k for k, link in enumerate(links) if link.capacity_drop]
    behind: list[dict[int, float]] = []
    for k in dropping:
        walk = [(own, links[own].length_m) for own in feeding[k]]
        found = {own: max(REACH_M / length_m, 1.0) for own, length_m in walk}
        for own, reached_m in walk:
            for earlier in feeding[own] if reached_m < REACH_M else ():
                if earlier not in found and earlier != k:
                    found[earlier] = 0.0
                    walk.append((earlier, reached_m + links[earlier].length_m))
        behind.append(found)
    return {
        "drop_link": indices(dropping),
        "drop_share": np.array([links[k].capacity_drop for k in dropping], dtype=float),
        "drop_lanes": np.array([sum(links[f].lanes for f in feeding[k]) or 1 for k in dropping], dtype=float),
        "feeder_start": starts([len(own) for own in behind]),
        "feeder": indices([k for own in behind for k in own]),
        "feeder_stretch": np.array([value for own in behind for value in own.values()], dtype=float),
    }
