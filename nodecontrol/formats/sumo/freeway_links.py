"""A motorway's edges as links, with capacities from its drivers' headways."""

from nodecontrol.formats.sumo.driving import MINOR, cruising_mps, headway_s
from nodecontrol.formats.sumo.motorway import Motorway
from nodecontrol.formats.sumo.strips import Strip
from nodecontrol.formats.sumo.vehicle_types import Driver
from nodecontrol.network.parts import Link

_MERGING = 0.95  # of the capacity is left where a ramp joins
_YIELDING_PRIORITY = 0.2  # of a ramp that gives way, for want of an acceleration lane
_HELD = 1.0  # on a busy motorway, the deviations of the wanted speed that drivers lose to slower ones


def freeway_link(
    name: str, ends: tuple[str, str], chain: list[Strip], motorway: Motorway, driver: Driver
) -> Link:
    """Return one link for these edges and their junctions. An on-ramp stores only before its meter."""
    edges = [strip.edge for strip in chain]
    inside_m = [
        max(
            (sum(lane.length_m for lane in way.inside) for own in strip.into for way in own.ways), default=0.0
        )
        for strip in chain
    ]
    metres = [edge.length_m + more for edge, more in zip(edges, inside_m, strict=True)]
    limits = [max(lane.speed_mps for lane in edge.lanes) for edge in edges]
    widths, length = [*map(motorway.through_lanes, edges)], sum(metres)
    speed = length / sum(m / cruising_mps(driver, mps, _HELD) for m, mps in zip(metres, limits, strict=True))
    wanted = [min(mps * driver.speed_factor, driver.top_speed_mps) for mps in limits]
    desired = length / sum(m / mps for m, mps in zip(metres, wanted, strict=True))
    capacity = min(lanes / headway_s(driver, mps) for lanes, mps in zip(widths, limits, strict=True))
    kind, own = motorway.kinds[edges[0]], next(k for k, edge in enumerate(edges) if edge.name == name)
    if kind == "mainline" and sum(own.source is not None for own in chain[0].into) > 1:
        capacity *= _MERGING
    stored = sum(m * lanes for m, lanes in zip(metres[: own + 1], widths, strict=False)) / driver.spacing_m
    yields = any(way.state in MINOR and not way.signal for out in chain[-1].out for way in out.ways[:1])
    return Link(
        name,
        *ends,
        kind=kind,
        length_m=length,
        lanes=widths[own],
        capacity_vphpl=min(3600 * capacity / widths[own], 10_000),
        free_speed_kph=max(3.6 * speed, 1.0),
        desired_speed_kph=min(max(3.6 * desired, 1.0), 400.0),
        jam_density_vpkmpl=min(
            max(1000 * max(stored / length, 2 * capacity / speed) / widths[own], 1.0), 2000.0
        ),
        priority_vph=3600 * capacity * _YIELDING_PRIORITY if yields else None,
        place=" ".join(edge.name for edge in edges if edge.name != name),
        road=name,
    )
