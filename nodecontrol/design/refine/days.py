"""Other days for SUMO: the same vehicles on the same routes, at other times."""

import xml.etree.ElementTree as ET
from collections.abc import Callable
from pathlib import Path

import numpy as np

from nodecontrol.design.sampling import LAG_S
from nodecontrol.formats.sumo.config import Config
from nodecontrol.formats.sumo.elements import Element, elements
from nodecontrol.formats.sumo.traffic import flow_rate
from nodecontrol.network.clock import DAY_S

_DEPARTING = ("vehicle", "trip", "person", "container")
_FLOWING = ("flow", "personFlow", "containerFlow", "interval")
_NO_TIME = ("begin", "now", "triggered", "containerTriggered", "split")


class Days:
    """Each origin's vehicles come earlier or later by one lag, so its bursts and platoons stay.

    What leaves the window comes back at its other end. Flows get random arrivals, and end with it. People and
    timetabled vehicles keep their times.

    Args:
        copy: turns an element into what is written.
    """

    def __init__(
        self, config: Config, start_s: float, end_s: float, copy: Callable[[Element], ET.Element]
    ) -> None:
        self._start_s, self._span_s = start_s, end_s - start_s
        self._definitions: list[str] = []
        self._timed: list[tuple[float, int | None, str]] = []  # with the origin, if it moves
        origins: dict[str, int] = {}
        first_edges = {
            element.get("id"): _origin(element, {})
            for file in config.additionals
            for element in elements(file)
            if element.tag == "route"
        }
        for element in (element for file in config.routes for element in elements(file)):
            own = copy(element)
            if element.tag not in (*_DEPARTING, *_FLOWING):
                first_edges[element.get("id")] = _origin(element, {})
                self._definitions.append(_text(own))
                continue
            name = "depart" if element.tag in _DEPARTING else "begin"
            if element.get(name) in _NO_TIME:  # it stays after the one before, which it may wait for
                self._timed.append((self._timed[-1][0] if self._timed else config.begin_s, None, _text(own)))
                continue
            time_s, origin = element.time(name, config.begin_s), None
            timetabled = element.get("line") or any(stop.get("until") for stop in element.all("stop"))
            if element.tag in ("vehicle", "trip") and start_s <= time_s <= end_s and not timetabled:
                origin = origins.setdefault(_origin(element, first_edges), len(origins))
                del own.attrib["depart"]
            elif element.tag == "flow" and not timetabled:
                if time_s >= end_s:
                    continue
                _at_random(own, element, config, end_s)
            self._timed.append((time_s, origin, _text(own)))
        self._origins = len(origins)

    def write(self, seed: int, path: Path) -> None:
        lags, rows = np.random.default_rng(seed).uniform(-LAG_S, LAG_S, self._origins), []
        for time_s, origin, text in self._timed:
            if origin is None:
                rows.append((time_s, text))
                continue
            later_s = round(
                self._start_s + (time_s + lags[origin] - self._start_s) % max(self._span_s, 1e-3), 2
            )
            rows.append((later_s, text.replace(" ", f' depart="{later_s:.2f}" ', 1)))
        rows.sort(key=lambda row: row[0])
        path.write_text(
            "\n".join(["<routes>", *self._definitions, *(text for _, text in rows), "</routes>"]),
            encoding="utf-8",
        )


def _at_random(flow: ET.Element, element: Element, config: Config, last_s: float) -> None:
    """Give a flow Poisson arrivals at the same rate. One that is even would be the same on every day."""
    rate, begin_s = flow_rate(element), element.time("begin", config.begin_s)
    end_s = element.time("end", config.end_s or begin_s + DAY_S)
    if "number" in element.attributes:
        if rate:
            return  # its number ends it
        rate = element.number("number") / (end_s - begin_s) if end_s > begin_s else None
    if rate:
        flow.set("end", f"{min(end_s, last_s):.3f}")
    if rate and "probability" not in element.attributes:
        for name in ("number", "vehsPerHour", "perHour"):
            flow.attrib.pop(name, None)
        flow.set("period", f"exp({rate:.9f})")


def _origin(element: Element, first_edges: dict[str, str]) -> str:
    for own in (element, *element.children):
        for name in ("edges", "from", "fromTaz", "fromJunction"):
            if words := own.get(name).split(None, 1):
                return words[0]
    return first_edges.get(element.get("route")) or element.get("route")


def _text(element: ET.Element) -> str:
    return ET.tostring(element, encoding="unicode")
