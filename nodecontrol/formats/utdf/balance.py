"""Join junctions whose counts disagree, so that each keeps its own flows."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from nodecontrol.errors import some
from nodecontrol.formats.right_of_way import Turn
from nodecontrol.formats.utdf.file import LISTED
from nodecontrol.formats.utdf.layout import Layout, Road
from nodecontrol.network.cycle import green_windows
from nodecontrol.network.parts import Link, Move
from nodecontrol.network.signal import Signal

_BALANCED_VPH = 1e-6
_DRIVEWAY_M = 30.0
_DRIVEWAY_VPHPL = 900.0  # lanes enough that a driveway is never the bottleneck
_DRIVEWAY_PRIORITY_VPH = 1.0  # the street goes first
_AHEAD_OF_BAY_M = 20.0


class Streets:
    """Links, demand and shares for the roads around the kept nodes.

    A street is a run of roads through nodes without counts. Where more or less enters it than its far end
    counts, its longest road is cut in two, with a source or a sink at the cut.
    """

    def __init__(
        self,
        layout: Layout,
        kept: Collection[str],
        turns: Mapping[tuple[Road, Road], Turn],
        passing: Mapping[Road, Road],
        implausible: Collection[Turn],
    ) -> None:
        self.layout = layout
        self._flowing: list[tuple[Link, float]] = []  # with its flow in veh/h
        self.demand_vph: dict[str, float] = {}
        self.shares: dict[Move, float] = {}
        self.nodes: dict[str, tuple[float, float]] = {}
        self._entry: dict[Road, str] = {}  # the link at its start
        self._imbalance: list[tuple[float, str]] = []
        self._cut_off: list[str] = []
        self._spacing_m = layout.file.network.number(
            "vehLength", "", "DATA", 3, 100, 0.0, layout.file.length_unit
        )
        self._fed: dict[Road, list[Turn]] = defaultdict(list)
        self._counted: dict[Road, list[Turn]] = defaultdict(list)
        for (road, onward), turn in turns.items():
            if road not in passing:
                self._counted[road].append(turn)
                self._fed[onward].append(turn)
        continued = set(passing.values())
        roads = dict.fromkeys(
            road for node in kept for side in (layout.into, layout.out_of) for road in side[node].values()
        )
        for first in roads:
            if first not in continued:
                street = [first]
                while street[-1] in passing:
                    street.append(passing[street[-1]])
                if len(street) > 1 or first in self._fed or first in self._counted:
                    self._add_street(street, any(turn in implausible for turn in self._fed.get(first, ())))
        self.turns = [turn for (road, _), turn in turns.items() if road in self._entry]
        for (road, onward), turn in turns.items():
            if road in self._entry:
                turn.move = (road.name, self._entry[onward])
        for road, onward in passing.items():
            if road in self._entry:
                self.shares[road.name, self._entry[onward]] = 1.0
        for own in self._counted.values():
            total = _total(own)
            self.shares |= {turn.move: turn.flow_vph / total if total else 1 / len(own) for turn in own}

    def _add_street(self, street: list[Road], implausible: bool) -> None:
        fed, counted = self._fed.get(street[0]), self._counted.get(street[-1])
        enters, leaves = _total(fed or counted or ()), _total(counted or fed or ())
        # What an impossible count would send never arrives, so the next junction must not depend on it.
        through = 0.0 if implausible and counted else min(enters, leaves)
        longest = max(street, key=lambda road: road.length_m - road.bay_m)
        flow = enters
        for road in street:
            start = road.up if fed or road is not street[0] else f"{road.name} start"
            end = road.node if counted or road is not street[-1] else f"{road.name} end"
            self.nodes |= {start: self.layout.place[road.up], end: self.layout.place[road.node]}
            if not road.lanes and flow:
                self.layout.file.warn(
                    road.node, f"the link from node {road.up} has traffic but no lanes; it gets one."
                )
            link = Link(
                road.name,
                start,
                end,
                kind="street",
                length_m=road.length_m,
                lanes=road.lanes or 1,
                capacity_vphpl=road.capacity_vphpl,
                free_speed_kph=road.speed_kph,
                jam_density_vpkmpl=1000 / self._spacing_m if self._spacing_m else None,
                place=f"{road.street} {road.direction}".strip(),
                street=road.street,
            )
            self._entry[road] = road.name
            if road is longest and max(enters, leaves) - through > _BALANCED_VPH:
                link, flow = self._cut(road, link, enters, through, leaves), leaves
                if implausible and leaves:
                    self._cut_off.append(road.name)
            self._flowing.append((link, flow))
        if not fed:
            self.demand_vph[street[0].name] = enters

    def _cut(self, road: Road, link: Link, enters: float, through: float, leaves: float) -> Link:
        """Add the upstream part and the driveways, and return the part that ends at the junction."""
        rest_m = min(max(link.length_m / 2, road.bay_m + _AHEAD_OF_BAY_M), 0.9 * link.length_m)
        middle, part = f"{road.name} mid-block", rest_m / link.length_m
        (x, y), (up_x, up_y) = self.layout.place[road.node], self.layout.place[road.up]
        place = self.nodes[middle] = x + (up_x - x) * part, y + (up_y - y) * part
        upstream = replace(
            link, name=f"{road.name} upstream", to_node=middle, length_m=link.length_m - rest_m
        )
        self._flowing.append((upstream, enters))
        self._entry[road] = upstream.name
        self.shares[upstream.name, road.name] = through / enters if enters else 1.0
        for kind, flow in (("sink", enters - through), ("source", leaves - through)):
            if flow <= _BALANCED_VPH:
                continue
            name = f"{road.name} {kind}"
            lanes = min(math.ceil(flow / _DRIVEWAY_VPHPL), 50)
            driveway = replace(
                link, name=name, length_m=_DRIVEWAY_M, lanes=lanes, place=f"mid-block {kind}", street=""
            )
            if kind == "sink":
                driveway = replace(driveway, from_node=middle, to_node=name, lanes=max(lanes, link.lanes))
                self.shares[upstream.name, name] = flow / enters
            else:
                driveway = replace(
                    driveway, from_node=name, to_node=middle, priority_vph=_DRIVEWAY_PRIORITY_VPH
                )
                self.demand_vph[name], self.shares[name, road.name] = flow, 1.0
            self.nodes[name] = place
            self._flowing.append((driveway, flow))
        self._imbalance.append((leaves - enters, road.name))
        return replace(link, from_node=middle, length_m=rest_m)

    def links(self, signals: Iterable[Signal]) -> list[Link]:
        """Return the links with their usual traffic, as a counted hour does not start from empty roads."""
        red_share = {}
        for signal in signals:
            greens, cycle_s = [*signal.timing.greens_s, 1.0], signal.cycle_s
            for move, windows in green_windows(signal).items():
                arrows = [window for window in windows if not window.permitted] or windows
                green_s = sum(float((window.end - window.start) @ greens) for window in arrows)
                red_share[move] = max(1 - green_s / cycle_s, 0.0), cycle_s
        waiting: dict[str, float] = defaultdict(float)
        for turn in self.turns:
            red, cycle_s = red_share.get(turn.move, (0.0, 0.0))
            load = min(turn.flow_vph / turn.saturation_vphpl / len(turn.lanes), 1 - red, 0.9)
            # Little's law, with Webster's uniform delay.
            waiting[turn.move[0]] += turn.flow_vph / 3600 * cycle_s * red**2 / (2 * (1 - load))
        links = []
        for link, flow_vph in self._flowing:
            diagram = link.diagram
            density = flow_vph / 3600 / diagram.free_speed + waiting[link.name] / link.length_m
            density = min(density, diagram.capacity / diagram.free_speed)
            links.append(replace(link, initial_density_vpkmpl=math.floor(density / link.lanes * 1e6) / 1000))
        return links

    def notes(self) -> list[str]:
        found = sorted(self._imbalance, key=lambda item: -abs(item[0]))
        notes = []
        if found:
            amounts = some([f"{name} {flow:+,.0f}" for flow, name in found], LISTED)
            notes.append(
                f"Counts at neighbouring junctions differ on {len(found):,} links. Mid-block sources (+) "
                f"and sinks (-) make up the difference, in veh/h: {amounts}."
            )
        if self._cut_off:
            notes.append(
                f"An implausible volume feeds {some(self._cut_off, LISTED)}. All of it leaves mid-block "
                "there, and the next junction's count enters evenly, without platoons."
            )
        return notes


def _total(turns: Iterable[Turn]) -> float:
    return sum(turn.flow_vph for turn in turns)
