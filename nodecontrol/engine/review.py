"""What is doubtful in a valid scenario, and what a run would assume, found without running it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nodecontrol.engine.model import Model
from nodecontrol.engine.schedule import arrival_table
from nodecontrol.engine.wiring import Wiring
from nodecontrol.errors import some
from nodecontrol.network.arguments import require
from nodecontrol.network.clock import Time, clock
from nodecontrol.network.lane_groups import foes
from nodecontrol.network.parts import DEFAULT_JAM_VPKMPL, KINDS
from nodecontrol.network.scenario import Scenario

_SHORTEST_NETWORK_M = 30


@dataclass(frozen=True)
class Review:
    """A scenario's size and window, what is doubtful in it, and what a run would assume."""

    contents: dict[str, Any]
    warnings: tuple[str, ...]
    assumptions: tuple[str, ...]

    def summary(self) -> dict[str, Any]:
        """Return what ``check --json`` prints."""
        return {
            **self.contents,
            "faults": [],
            "warnings": list(self.warnings),
            "assumptions": list(self.assumptions),
        }


def check(scenario: Scenario, *, start: Time | None = None, end: Time | None = None) -> Review:
    """List a scenario's warnings and assumptions. One with faults cannot be read or made at all."""
    require(scenario, Scenario, "scenario", "read_scenario(path)")
    scenario = scenario.between(start, end)
    model = Model(scenario)
    times, arrivals = arrival_table(scenario, model.sources)
    vehicles = float(np.diff([*times, scenario.end]) @ arrivals.sum(axis=(1, 2)))
    contents = {
        "name": scenario.name,
        "start": clock(scenario.start),
        "end": clock(scenario.end),
        "links": len(scenario.links),
        "on_ramps": sum(link.kind == "on_ramp" for link in scenario.links),
        "signals": len(scenario.signals),
        "classes": len(scenario.classes),
        "incidents": len(scenario.incidents),
        "arrivals_veh": vehicles,
        "step_s": model.grid.step_s,
    }
    return Review(contents, _warnings(model), (*_defaults(scenario), *model.notes, *scenario.assumptions))


def scenario_warnings(scenario: Scenario) -> tuple[str, ...]:
    """Return the warnings of `check`, also for a scenario that only the exact engine can run."""
    return _warnings(Wiring(scenario))


def _warnings(wiring: Wiring) -> tuple[str, ...]:
    scenario = wiring.scenario
    return (*scenario.warnings, *_traffic(wiring), *_roads(wiring), *_units(scenario), *_signals(wiring))


def _traffic(wiring: Wiring) -> list[str]:
    scenario, lines = wiring.scenario, []
    times, by_class = arrival_table(scenario, wiring.sources)
    arrivals = by_class @ wiring.pce
    if not arrivals.any() and not any(link.initial_density_vpkmpl for link in scenario.links):
        lines.append(
            f"There is no traffic from {clock(scenario.start)} to {clock(scenario.end)}. Check the window."
        )
    # A burst of a minute or two is ordinary on a street, so only a lasting excess counts.
    spans = np.diff([*times, scenario.end])
    for name, rates in zip(wiring.sources, arrivals.T, strict=True):
        link = scenario.graph.link[name]
        if (over := rates > link.diagram.capacity * 1.001).any() and spans[over].max() >= 300:
            lines.append(
                f"{name}: its demand reaches {rates.max() * 3600:,.0f} veh/h at "
                f"{clock(times[rates.argmax()])}, above its capacity of {link.capacity_vph:,.0f}. The excess "
                "waits to enter, and that counts as delay."
            )
    return lines


def _roads(wiring: Wiring) -> list[str]:
    scenario, lines = wiring.scenario, []
    for link in scenario.links:
        asked = link.capacity_vphpl or KINDS[link.kind][0]
        if link.capacity_vph / link.lanes < 0.99 * asked:
            lines.append(
                f"{link.name}: its speeds and jam density allow only {link.capacity_vph / link.lanes:,.0f} "
                f"of its {asked:,.0f} veh/h/lane. Raise its wave speed or its jam density, or leave one out."
            )
    entered = {target for _, target in wiring.parts} | set(wiring.sources)
    if unused := [link.name for link in scenario.links if link.name not in entered]:
        lines.append(f"No share of any traffic leads to {some(unused)}.")
    ending = [
        link.name for link in scenario.links if link.kind == "mainline" and not scenario.graph.next(link.name)
    ]
    if len(ending) > 1:
        lines.append(
            f"The mainline ends in several places: {some(ending)}. If it should go on, correct the to_node."
        )
    return lines


def _units(scenario: Scenario) -> list[str]:
    """Values that are allowed, but more likely typed in another unit than the one that they stand under."""
    lines = []
    if max(link.length_m for link in scenario.links) < _SHORTEST_NETWORK_M:
        lines.append(
            f"No link is as long as {_SHORTEST_NETWORK_M} m. Are the lengths in miles or kilometres?"
        )
    freeway = [link for link in scenario.links if link.kind != "street"]
    for names, what in (
        (
            [k.name for k in freeway if (k.capacity_vphpl or math.inf) < 100],
            "under 100 veh/h/lane. Has a thousands separator split the number?",
        ),
        (
            [k.name for k in freeway if (k.capacity_vphpl or 0) > 3000],
            "over 3,000 veh/h/lane. Is it that of all lanes?",
        ),
    ):
        if names:
            lines.append(f"The capacity of {some(names)} is {what}")
    return lines


def _signals(wiring: Wiring) -> list[str]:
    scenario, lines = wiring.scenario, []
    controlled = {move for signal in scenario.signals for move in signal.moves}
    approaches, yielding = {source for source, _ in controlled}, foes(scenario)
    if free := [
        ">".join(move)
        for move in wiring.parts
        if move[0] in approaches and move not in controlled and move not in yielding
    ]:
        lines.append(f"These turns at signals are in no stage, so they flow freely: {some(free)}.")
    for signal in scenario.signals:
        if below := [stage.name for stage in signal.stages if stage.green_s < stage.shortest_s - 1e-9]:
            lines.append(f"Signal {signal.name}: the green of {some(below)} is below its minimum.")
    return lines


def _defaults(scenario: Scenario) -> list[str]:
    lines = []
    for kind, (capacity, speed) in KINDS.items():
        links = [link for link in scenario.links if link.kind == kind]
        for field, default in (
            ("capacity_vphpl", f"a capacity of {capacity:,} veh/h/lane"),
            ("free_speed_kph", f"a free speed of {speed} km/h"),
        ):
            if names := [link.name for link in links if getattr(link, field) is None]:
                lines.append(f"By default, {default}: {some(names)}.")
    if names := [k.name for k in scenario.links if k.jam_density_vpkmpl is None and k.wave_speed_kph is None]:
        lines.append(f"By default, a jam density of {DEFAULT_JAM_VPKMPL:g} veh/km/lane: {some(names)}.")
    if not any(link.initial_density_vpkmpl for link in scenario.links):
        lines.append(f"The network is empty at {clock(scenario.start)}.")
    if any(k.kind == "mainline" for k in scenario.links) and not any(k.capacity_drop for k in scenario.links):
        lines.append("No link loses capacity behind a queue, which understates what metering can gain.")
    if not (
        scenario.restrictions or any(movement.lanes for movement in scenario.movements) or scenario.signals
    ):
        lines.append("No lane use is given, so a queue for one turn blocks the whole link.")
    return lines
