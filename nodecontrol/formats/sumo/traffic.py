"""The vehicles, trips and flows of route and additional files, as departures on routes."""

import math
import re
from array import array
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from nodecontrol.errors import InputError, some
from nodecontrol.formats.sumo.config import Config
from nodecontrol.formats.sumo.elements import Element, elements, to_number
from nodecontrol.formats.sumo.net import Net
from nodecontrol.formats.sumo.programs import PROGRAM_TAGS
from nodecontrol.formats.sumo.routing import VIEWS, Router
from nodecontrol.formats.sumo.vehicle_types import BUILT_IN, VehicleType, by_class, vehicle_type
from nodecontrol.network.clock import DAY_S

MAX_DEPARTURES = 5_000_000
MAX_ROUTE = 10_000
MAX_ROUTE_EDGES = 5_000_000  # of all distinct routes together
_NEGLIGIBLE_VEH = 1e-9
# These only measure or draw.
_IGNORED_TAGS = re.compile(r"e[123]Detector|.*(Loop|Detector|Probe|Data)|poi|poly|location|param|timedEvent")
_STOPPING_PLACES = ("busStop", "trainStop", "containerStop", "parkingArea", "chargingStation")

_T = TypeVar("_T")
_Mix = list[tuple[_T, float]]  # alternatives and their shares
Route = tuple[str, ...]


@dataclass(frozen=True)
class Traffic:
    """A *stream* is the vehicles of one type on one route. A departure is one vehicle, or a flow."""

    streams: list[tuple[Route, VehicleType]]
    stream: NDArray[np.int64]  # by departure
    time_s: NDArray[np.float64]
    span_s: NDArray[np.float64]  # over which a flow's vehicles are spread
    vehicles: NDArray[np.float64]  # as expected, so not always whole
    programs: list[Element]  # the signal programs of the same files

    @property
    def end_s(self) -> float:
        return float((self.time_s + self.span_s).max())

    @property
    def busy_s(self) -> float:
        """The time over which the traffic comes, or a quarter of an hour if that is longer."""
        return max(self.end_s - float(self.time_s.min()), 900.0)


def read_traffic(config: Config, net: Net, notes: list[str]) -> Traffic:
    reader = _Reader(config, net)
    for path in (*config.additionals, *config.routes):
        reader.read_file(path)
    notes += reader.notes()
    if not reader.stream:
        why = " ".join(note.removeprefix("Warning: ") for note in reader.notes())
        raise InputError(
            f"{config.path.name}: no traffic was found. {why} Name a route file with "
            "vehicles, trips or flows that depart between the begin and the end.".replace("  ", " ")
        )
    time_s, span_s, vehicles = np.array(reader.departures).reshape(-1, 3).T
    vehicles = vehicles * config.number("scale", 1.0, 1e-6, 1e3)
    return Traffic(list(reader.streams), np.array(reader.stream), time_s, span_s, vehicles, reader.programs)


class _Reader:
    def __init__(self, config: Config, net: Net) -> None:
        self.config, self.net, self.router = config, net, Router(net)
        self.types: dict[str, _Mix[VehicleType]] = {name: [(own, 1.0)] for name, own in BUILT_IN.items()}
        self.routes: dict[str, _Mix[Route]] = {}
        self.probability: dict[tuple[str, str], float] = {}  # that a type or a route gives itself
        self.zones: dict[str, tuple[list[str], list[str]]] = {}
        self.junctions: dict[str, tuple[list[str], list[str]]] = {}  # the edges out of each, and into it
        for edge in net.edges.values():
            for side, junction in enumerate((edge.start, edge.end)):
                self.junctions.setdefault(junction, ([], []))[side].append(edge.name)
        self.stop_edges: dict[str, str] = {}
        self.streams: dict[tuple[Route, VehicleType], int] = {}
        self.stream, self.departures = array("q"), array("d")
        self.route_edges = 0
        self.programs: list[Element] = []
        self.counts: Counter[str] = Counter()
        self.unknown: Counter[str] = Counter()
        self.lost: list[str] = []
        self.scales: dict[str, float] = {}  # by type
        self.latest_s: float | None = None  # of a route file's departures so far
        self.unsorted: list[str] = []

    def read_file(self, path: Path) -> None:
        self.latest_s = None if path in self.config.additionals else 0.0
        for element in elements(path):
            self.read(element)

    def read(self, element: Element, interval: Element | None = None) -> None:
        tag = element.tag
        if tag in ("vehicle", "trip", "flow"):
            self._depart(element, interval or element)
        elif tag == "interval":
            for child in element.children:
                self.read(child, element)
        elif tag == "vType":
            self._type(element)
        elif tag == "route":
            element.text("id")
            self._route(element)
        elif tag == "vTypeDistribution":
            listed = self._listed(element, "vType", self.types)
            listed += [(self._type(own), own.number("probability", 1.0)) for own in element.all("vType")]
            self.types[element.text("id")] = by_class(_blend(element, listed))
        elif tag == "routeDistribution":
            self.routes[element.text("id")] = self._route_distribution(element)
        elif tag in PROGRAM_TAGS:
            self.programs.append(element)
        elif tag == "taz":
            sources, sinks = (
                element.get("edges").split()
                + [own.text("id") for own in element.all(kind) if own.number("weight", 1.0) > 0]
                for kind in ("tazSource", "tazSink")
            )
            self.zones[element.text("id")] = sources, sinks
        elif tag in _STOPPING_PLACES:
            self.stop_edges[element.get("id")] = element.get("lane").rpartition("_")[0]
        elif not _IGNORED_TAGS.fullmatch(tag):
            self.unknown[tag] += 1

    def notes(self) -> list[str]:
        texts = {
            "outside": "Vehicles and flows that depart outside the configuration's time are left out: {:,}.",
            "triggered": "Vehicles that wait for a passenger or a load to depart are left out: {:,}.",
            "routed": "Trips and flows without a route share the fastest paths at the speed limit, where "
            "SUMO routes them around queues: {:,}.",
            "stops": "Stops, such as those of buses, are not modelled. Vehicles and routes with stops: {:,}.",
            "repeats": "Routes that repeat are driven once: {:,}.",
            "models": "Vehicle types of another car-following model are taken to drive as Krauss: {:,}.",
        }
        notes = [text.format(self.counts[key]) for key, text in texts.items() if self.counts[key]]
        if self.lost:
            notes.append(
                f"Warning: Vehicles that have no way to their destination are left out: {some(self.lost)}."
            )
        if self.unsorted:
            notes.append(
                "Warning: SUMO skips vehicles and flows that are out of order in a route file, and the model "
                f"does not. Sort the file by departure: {some(self.unsorted)}."
            )
        if self.unknown:
            listed = [f"{tag} ({count:,})" for tag, count in self.unknown.items()]
            notes.append(f"These elements are not modelled: {some(listed, 20)}.")
        return notes

    def _type(self, element: Element) -> _Mix[VehicleType]:
        name = element.text("id")
        self.counts["models"] += not (element.get("carFollowModel") or "Krauss").startswith("Krauss")
        self.probability["vType", name] = element.number("probability", 1.0)
        self.scales[name] = element.number("scale", 1.0, 0, 1e3)
        self.types[name] = [(vehicle_type(element), 1.0)]
        return self.types[name]

    def _route(self, element: Element) -> _Mix[Route]:
        if element.get("refId"):
            return _look_up(element, "route", element.get("refId"), self.routes)
        mix = [(tuple(self._edges(element, element.text("edges").split())), 1.0)]
        self.counts["stops"] += bool(element.all("stop"))
        self.counts["repeats"] += element.number("repeat", 0.0) > 0
        if name := element.get("id"):
            self.routes[name], self.probability["route", name] = mix, element.number("probability", 1.0)
        return mix

    def _route_distribution(self, element: Element) -> _Mix[Route]:
        listed = self._listed(element, "route", self.routes)
        listed += [(self._route(own), own.number("probability", 1.0)) for own in element.all("route")]
        return _blend(element, listed)

    def _listed(self, element: Element, kind: str, known: dict[str, _Mix[_T]]) -> _Mix[_Mix[_T]]:
        names = element.get(f"{kind}s").split()
        shares = [*map(to_number, element.get("probabilities").split())]
        shares = shares or [self.probability.get((kind, name), 1.0) for name in names]
        if len(shares) != len(names) or not all(0 <= share <= 1e9 for share in shares):
            raise element.error(f"it needs one probability, of 0 or more, for each of its {kind}s.")
        return [(_look_up(element, kind, n, known), share) for n, share in zip(names, shares, strict=True)]

    def _edges(self, element: Element, names: list[str]) -> list[str]:
        # The network's own strings are kept, so that routes share them.
        return [_look_up(element, "edge", name, self.net.edges).name for name in names]

    def _depart(self, element: Element, interval: Element) -> None:
        if element.get("depart", element.get("begin")) in ("triggered", "containerTriggered", "split"):
            self.counts["triggered"] += 1
            return
        time, span, vehicles = (
            self._flow(element, interval) if element.tag == "flow" else self._single_departure(element)
        )
        if not vehicles:
            self.counts["outside"] += 1
            return
        self._check_order(element, interval, time)
        vehicles *= self.scales.get(element.get("type") or "DEFAULT_VEHTYPE", 1.0)
        self.counts["stops"] += bool(element.all("stop"))
        given = self._given_routes(element)
        self.counts["routed"] += given is None
        for kind, share in _look_up(element, "vType", element.get("type") or "DEFAULT_VEHTYPE", self.types):
            for whole, part in given or self._fastest(element, kind.vehicle_class):
                route = _driven_part(element, whole)
                if len(self.stream) >= MAX_DEPARTURES:
                    raise element.error(
                        f"there are more than {MAX_DEPARTURES:,} departures. Set a shorter begin and end."
                    )
                if vehicles * share * part > _NEGLIGIBLE_VEH and self._drivable(element, route, kind):
                    self.stream.append(self._stream(element, route, kind))
                    self.departures.extend([time, span, vehicles * share * part])

    def _check_order(self, element: Element, interval: Element, time_s: float) -> None:
        if self.latest_s is None or element.get("line") or element.get("depart") in ("begin", "now"):
            return
        if element.tag == "flow":
            time_s = element.time("begin", interval.time("begin", self.config.begin_s))
        if time_s < self.latest_s:
            self.unsorted.append(element.get("id"))
        self.latest_s = max(self.latest_s, time_s)

    def _single_departure(self, element: Element) -> tuple[float, float, float]:
        begin, end = self.config.begin_s, self.config.end_s or math.inf
        time = begin if element.get("depart") in ("begin", "now") else element.time("depart")
        return time, 0.0, float(begin <= time <= end)

    def _flow(self, element: Element, interval: Element) -> tuple[float, float, float]:
        """Return its begin and its length within the configuration's time, and its vehicles there."""
        begin = element.time("begin", interval.time("begin", self.config.begin_s))
        end = element.time("end", interval.time("end", self.config.end_s or begin + DAY_S))
        rate = flow_rate(element)
        if "number" in element.attributes or rate is None:
            number = element.number("number")
            if rate:
                last = begin + number / rate
                end = min(end, last) if "end" in element.attributes else last
            elif end == begin:
                end += 1
            rate = number / (end - begin) if rate is None else rate
        if end < begin and "end" in element.attributes:
            raise element.error(f"it ends at {end:g}, before it begins at {begin:g}. Correct its times.")
        begin, end = max(begin, self.config.begin_s), min(end, self.config.end_s or math.inf)
        return begin, end - begin, rate * max(end - begin, 0.0)

    def _given_routes(self, element: Element) -> _Mix[Route] | None:
        if name := element.get("route"):
            return _look_up(element, "route", name, self.routes)
        for child in element.children:
            if child.tag in ("route", "routeDistribution"):
                return self._route(child) if child.tag == "route" else self._route_distribution(child)
        return None

    def _fastest(self, element: Element, vehicle_class: str) -> _Mix[Route]:
        halts = [
            stop.get("edge")
            or stop.get("lane").rpartition("_")[0]
            or self.stop_edges.get(next(filter(None, map(stop.get, _STOPPING_PLACES)), ""))
            for stop in element.all("stop")
        ]
        via = [[name] for name in element.get("via").split() or filter(None, halts)]
        via = via or [
            _look_up(element, "junction", j, self.junctions)[1] for j in element.get("viaJunctions").split()
        ]
        stops = [
            self._edges(element, s)
            for s in (self._end_edges(element, "from"), *via, self._end_edges(element, "to"))
            if s
        ]
        if len(stops) < 2:
            raise element.error(
                "it has no route. Give it one, as duarouter and jtrrouter do, or the edges 'from' and 'to'."
            )
        views = range(VIEWS) if element.tag == "flow" else [self.counts["routed"] % VIEWS]
        routes = Counter(self.router.route(stops, vehicle_class, view) for view in views)
        if None in routes:
            self.lost.append(element.get("id"))
        return [(route, count / len(views)) for route, count in routes.items() if route]

    def _end_edges(self, element: Element, end: str) -> list[str]:
        """Return the edges on which a trip may start or finish."""
        if element.get(end):
            return [element.get(end)]
        if zone := element.get(f"{end}Taz"):
            # SUMO's junction-taz option makes a zone of each junction.
            return _look_up(element, "taz", zone, self.zones if zone in self.zones else self.junctions)[
                end == "to"
            ]
        if junction := element.get(f"{end}Junction"):
            return _look_up(element, "junction", junction, self.junctions)[end == "to"]
        return []

    def _drivable(self, element: Element, route: Route, kind: VehicleType) -> bool:
        if (route, kind) in self.streams:
            return True
        if len(route) > MAX_ROUTE:
            raise element.error(f"its route has {len(route):,} edges; the limit is {MAX_ROUTE:,}.")
        gap = next((pair for pair in pairwise(route) if pair[1] not in self.net.edges[pair[0]].onward), None)
        if gap and not self.config.is_on("ignore-route-errors"):
            raise element.error(
                f"its route goes from '{gap[0]}' to '{gap[1]}', which are not connected. "
                "Repair it with duarouter --repair."
            )
        self.lost += [element.get("id")] * bool(gap)
        return not gap

    def _stream(self, element: Element, route: Route, kind: VehicleType) -> int:
        if (route, kind) not in self.streams:
            self.route_edges += len(route)
            if self.route_edges > MAX_ROUTE_EDGES:
                raise element.error(
                    f"the routes have more than {MAX_ROUTE_EDGES:,} edges in all. Set an earlier end."
                )
            self.streams[route, kind] = len(self.streams)
        return self.streams[route, kind]


def _driven_part(element: Element, route: Route) -> Route:
    """Return the part of a route from the vehicle's first edge to its last. A random one counts as an end."""
    first, last = (
        default if element.get(name) in ("", "random") else element.whole(name)
        for name, default in (("departEdge", 0), ("arrivalEdge", len(route)))
    )
    return route[first : last + 1] or route


def flow_rate(flow: Element) -> float | None:
    """Return vehicles a second, if the flow gives them."""
    for name in ("vehsPerHour", "perHour"):
        if name in flow.attributes:
            return flow.number(name, high=1e6) / 3600
    if "probability" in flow.attributes:
        return flow.number("probability", high=1)
    if poisson := re.fullmatch(r"exp\((.*)\)", flow.get("period")):
        if not 0 <= (rate := to_number(poisson[1])) <= 1e3:
            raise flow.error(f"period is '{poisson[0][:40]}'; write vehicles a second, as in exp(0.1).")
        return rate
    return 1 / flow.time("period", low=0.001) if "period" in flow.attributes else None


def _look_up(element: Element, kind: str, name: str, known: dict[str, _T]) -> _T:
    if name not in known:
        raise element.error(f"there is no {kind} '{name[:80]}'. Correct the name, or define it earlier.")
    return known[name]


def _blend(element: Element, mixes: _Mix[_Mix[_T]]) -> _Mix[_T]:
    total = sum(weight for _, weight in mixes)
    if not total:
        raise element.error("it is empty. Give it a member with a probability above 0.")
    shares: dict[_T, float] = {}
    for mix, weight in mixes:
        for item, share in mix:
            shares[item] = shares.get(item, 0.0) + share * weight / total
    return [(item, share) for item, share in shares.items() if share > 0]
