"""How SUMO's default drivers use a road, as speeds, headways and gaps.

The constants are fitted to isolated test junctions in SUMO; ``tests/benchmarks/sumo_driving.py`` runs them.
"""

import math
from collections.abc import Mapping

from nodecontrol.formats.sumo.net import Connection
from nodecontrol.formats.sumo.vehicle_types import Driver

END_GAIN_S = 1.0  # only those who cannot brake drive on yellow, however long it is
FOLLOW_UP_S = 2.55
_GAP_MARGIN_S = 2.7
_UNSIGNALLED_MARGIN_S = 3.3
_ROLLING_MARGIN_S = 0.5  # a driver who sees far rolls into a gap
_MERGE_S = 2.5  # a driver who merges leaves the next one room to brake
_STOPPED_MERGE_S = 10.0  # the same from a stop sign
_CAR_M = 5.0
_DECEL_MPS2 = 4.5
_LOOKING_MPS = 6.4  # a driver on a minor road can stop from where the main road comes into view
_STANDING_S = 1.5  # at a stop sign
_UNSEEN_WAIT = 0.6  # of that for a gap
_LONGEST_WAIT_S = 10.0  # for a gap; beyond that a queue forms, which the model has
STOPS, MINOR = "sw", "sw=m"  # states of a connection: a stop, an all-way stop, right before left, give way


def cruising_mps(driver: Driver, limit_mps: float, held: float = 0.6) -> float:
    """Drivers dawdle, and the slow ones hold up the rest by ``held`` deviations of the wanted speed."""
    wanted = limit_mps * driver.speed_factor * (1 - held * min(driver.speed_dev, 0.5))
    wanted = min(wanted, driver.top_speed_mps)
    return min(max(wanted - driver.sigma * driver.accel_mps2 / 2, wanted / 2, 0.5), 100.0)


def headway_s(driver: Driver, limit_mps: float, turn_mps: float = math.inf) -> float:
    """Return the headway out of a queue. A turn is too short for a slow driver to gather a platoon."""
    speed = min(cruising_mps(driver, limit_mps, held=1.0), cruising_mps(driver, turn_mps, held=0.3))
    return min(max(driver.tau_s + 0.07 + 0.36 * driver.sigma + driver.spacing_m / speed, 0.5), 600.0)


def way_headway_s(driver: Driver, way: Connection, limit_mps: float, turn_mps: float) -> float:
    """At a stop sign each driver moves up one place, and stands."""
    headway = headway_s(driver, limit_mps, turn_mps)
    if way.signal or way.state not in MINOR:
        return headway
    if way.state not in STOPS:
        return max(headway, FOLLOW_UP_S)
    moving_up = math.sqrt(2 * driver.spacing_m * (1 / driver.accel_mps2 + 1 / _DECEL_MPS2))
    return min(moving_up + _STANDING_S + driver.tau_s + 0.8, 600.0)


def slowing_s(driver: Driver, way: Connection, limit_mps: float, turn_mps: float) -> float:
    """Return the time lost in braking for a turn or a sign, and in getting back to speed."""
    state = "M" if way.signal else way.state
    slowest = min(
        0.0 if state in STOPS else _LOOKING_MPS if state in MINOR else limit_mps, turn_mps, limit_mps
    )
    lost = (limit_mps - slowest) ** 2 / (2 * limit_mps) * (1 / driver.accel_mps2 + 1 / _DECEL_MPS2)
    return lost + _STANDING_S * (state in STOPS)


def gap_wait_s(gap_s: float, opposing_per_s: float) -> float:
    """Return the part of Adams' mean wait for a gap that a fluid, which trickles through, does not show."""
    if (closed := min(gap_s * opposing_per_s, 10.0)) <= 0:
        return 0.0
    return min(_UNSEEN_WAIT * (math.expm1(closed) - closed) / opposing_per_s, _LONGEST_WAIT_S)


def lost_s(driver: Driver, speed_mps: float) -> float:
    """Return the part of a green that a queue loses in getting up to speed."""
    return min(max(speed_mps - 7.0, 0.0) / (2.2 * driver.accel_mps2), 10.0)


def kept_clear_s(road_m: float, junction_m: float) -> float:
    """Return the green that is lost where a junction just behind the stop line leaves a hole in the queue."""
    return round(min(junction_m / 10, 2.0), 1) if 4 < road_m < 20 else 0.0


def critical_gap_s(driver: Driver, way: Connection, rivals: Mapping[Connection, float]) -> float:
    """A driver waits until a rival has left the junction, and needs time to clear it from a standstill.

    The rivals count by their flows.
    """
    own_m = way.inside[-1].length_m if way.inside else _CAR_M
    margin = _GAP_MARGIN_S if way.signal else _ROLLING_MARGIN_S if way.sees_far else _UNSIGNALLED_MARGIN_S
    gap = margin + math.sqrt(2 * (own_m + _CAR_M) / driver.accel_mps2)
    merge_s = _STOPPED_MERGE_S if way.state == "s" and not way.signal else _MERGE_S
    for rival, flow in rivals.items():
        merges = (rival.target, rival.to_lane) == (way.target, way.to_lane)
        gap += (_crossing_s(driver, rival) + merge_s * merges) * flow / sum(rivals.values())
    return round(min(gap, 20.0), 1)


def _crossing_s(driver: Driver, way: Connection) -> float:
    if not way.inside:
        return 0.5
    return (sum(lane.length_m for lane in way.inside) + _CAR_M) / cruising_mps(
        driver, way.inside[0].speed_mps
    )
