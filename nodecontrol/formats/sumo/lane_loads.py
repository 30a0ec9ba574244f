"""How much of its lane's capacity the traffic of each connection takes, under the present signals."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nodecontrol.formats.sumo.driving import FOLLOW_UP_S, critical_gap_s, headway_s, way_headway_s
from nodecontrol.formats.sumo.net import Connection, Net
from nodecontrol.formats.sumo.programs import PERMITTED, PROTECTED, RED, Program
from nodecontrol.formats.sumo.traffic import Traffic
from nodecontrol.formats.sumo.vehicle_types import Driver

_Floats = NDArray[np.float64]

_CLEARING_VEH = 1.0  # leave as each green ends, beside those who wait in the junction for a gap
_LEAST_SHARE = 0.03  # of a free lane's capacity


def rights(way: Connection, programs: Mapping[str, Program]) -> tuple[int, ...]:
    """Return its right of way in each phase, or nothing where no signal runs."""
    return programs[way.signal].rights(way.link_index) if way.signal in programs else ()


def yields(way: Connection, rival: Connection, programs: Mapping[str, Program]) -> bool:
    if way.signal not in programs:
        return way.state not in "MZOw"  # at an all-way stop, drivers take turns
    for _, _, program in programs[way.signal].spells():
        own = program.rights(way.link_index)
        theirs = program.rights(rival.link_index) if rival.signal == way.signal else (PROTECTED,) * len(own)
        if any(mine == PERMITTED and other != RED for mine, other in zip(own, theirs, strict=True)):
            return True
    return False


class LaneLoads:
    def __init__(
        self, ways: Sequence[Connection], net: Net, traffic: Traffic, programs: Mapping[str, Program]
    ) -> None:
        vehicles, position = np.bincount(traffic.stream, traffic.vehicles), {w: k for k, w in enumerate(ways)}
        driver = Driver(*np.average([kind.driver for _, kind in traffic.streams], 0, vehicles).tolist())
        self._busy_s = traffic.busy_s
        self.of_one_arrival = headway_s(driver, 14.0) / self._busy_s
        rows, foes = [], sparse.lil_array((len(ways), len(ways)))
        for k, way in enumerate(ways):
            rivals = [own for own in way.yields_to if own in position and yields(way, own, programs)]
            foes[k, [position[own] for own in rivals]] = 1.0
            limit = net.edges[way.source].lanes[way.from_lane].speed_mps
            headway = way_headway_s(
                driver, way, limit, min((lane.speed_mps for lane in way.inside), default=limit)
            )
            shares, clearing = [float(not rivals), float(bool(rivals))], 0.0
            if own := rights(way, programs):
                durations = [phase.duration_s for phase in programs[way.signal].phases]
                shares = [
                    np.average(np.equal(own, right), weights=durations) for right in (PROTECTED, PERMITTED)
                ]
                shares = shares if rivals else [sum(shares), 0.0]
                waiting = way.inside[0].length_m / driver.spacing_m if len(way.inside) > 1 else 0.0
                clearing = (_CLEARING_VEH + waiting) * headway / sum(durations) * bool(rivals)
            follow_up = max(headway, FOLLOW_UP_S)
            gap = max(critical_gap_s(driver, way, dict.fromkeys(rivals, 1.0)) - follow_up / 2, 0.0)
            rows.append((headway, shares[0] + clearing, shares[1], headway / follow_up, gap))
        self._foes, self._rows = foes.tocsr(), np.reshape(rows, (-1, 5)).T

    def of_ways(self, vehicles: _Floats) -> _Floats:
        """Return each connection's degree of saturation, if it carries these vehicles."""
        headway, sure, permitted, unopposed, gap = self._rows
        opposing = self._foes @ vehicles / self._busy_s / np.maximum(permitted, 0.2)
        share = sure + permitted * unopposed * np.exp(-gap * opposing)
        return vehicles / self._busy_s * headway / np.maximum(share, _LEAST_SHARE)
