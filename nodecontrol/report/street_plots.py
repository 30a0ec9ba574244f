"""Plots of a street network: a map of delay, and a time-space diagram of a route through its signals."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from nodecontrol._compiled import Floats
from nodecontrol.engine.result import SimulationResult
from nodecontrol.network.cycle import green_windows
from nodecontrol.network.plan import with_timings
from nodecontrol.network.programs import periods
from nodecontrol.network.scenario import Scenario
from nodecontrol.report.style import COLOURS, LIMIT_COLOUR, WIDTH_IN, clock_ticks, short

_GREEN = "#1b7f5c"
_APPROACH_M = 150.0  # of the route before its first signal and after its last
_WORST_DELAY_S = 80.0


def has_map(scenario: Scenario) -> bool:
    return any(link.from_node in scenario.nodes and link.to_node in scenario.nodes for link in scenario.links)


def network_map(results: Mapping[str, SimulationResult], route: Sequence[str] = ()) -> Figure:
    """Plot each road on its right-hand side, as wide as its flow and coloured by its delay."""
    scenario = next(iter(results.values())).scenario
    place = {node: np.array(xy, dtype=float) for node, xy in scenario.nodes.items()}
    drawn = [link for link in scenario.links if link.from_node in place and link.to_node in place]
    ends = np.array([[place[link.from_node], place[link.to_node]] for link in drawn])
    width, height = np.maximum(np.ptp(ends.reshape(-1, 2), axis=0), 1.0)
    along = ends[:, 1] - ends[:, 0]
    aside = along[:, ::-1] * [1, -1] / np.maximum(np.hypot(*along.T), 1e-9)[:, None]
    lines = ends + 0.007 * max(width, height) * aside[:, None]

    stacked = width > 2.2 * height
    tall = (
        WIDTH_IN * height / width * len(results) + 1.6
        if stacked
        else min(WIDTH_IN / len(results) * height / width + 1, 7.5)
    )
    figure = Figure(figsize=(WIDTH_IN, max(tall, 3.5)))
    panels = figure.subplots(*((len(results), 1) if stacked else (1, len(results))), squeeze=False).ravel()
    hours = (scenario.end - scenario.start) / 3600
    signals = {s.name: scenario.graph.link[s.moves[0][0]].to_node for s in scenario.signals if s.moves}
    signals = {name: node for name, node in signals.items() if node in place}
    for axes, (title, result) in zip(panels, results.items(), strict=True):
        table = result.links().loc[[link.road or link.name for link in drawn]]
        flow = table["flow_vph"].to_numpy()
        delay = table["delay_veh_h"].to_numpy() * 3600 / np.maximum(flow * hours, 1.0)
        if on_route := [k for k, link in enumerate(drawn) if link.name in route]:
            axes.add_collection(
                LineCollection(list(ends[on_route]), colors="#cfe0f1", linewidths=13, capstyle="round")
            )
        order = np.argsort(delay)
        roads = LineCollection(
            list(lines[order]), array=delay[order], cmap="RdYlGn_r", norm=Normalize(0, _WORST_DELAY_S),
            linewidths=0.7 + 3.3 * np.sqrt(flow[order] / max(flow.max(), 1.0)),
        )  # fmt: skip
        axes.add_collection(roads)
        for name, node in signals.items():
            axes.plot(*place[node], "o", color="0.15", markersize=4)
            if len(signals) <= 15:
                axes.annotate(
                    short(name, 14),
                    tuple(place[node]),
                    xytext=(7, 6),
                    textcoords="offset points",
                    fontsize="small",
                    bbox={"color": "white", "alpha": 0.7, "pad": 0.5},
                )
        axes.set(title=title, aspect="equal", adjustable="datalim")
        axes.autoscale_view()
        axes.set_axis_off()
    figure.colorbar(roads, ax=panels, label="delay, s a vehicle", extend="max", shrink=0.7)
    return figure


def movement_delays(labels: Sequence[str], delays: Mapping[str, Floats], titles: Mapping[str, str]) -> Figure:
    """Plot a bar for each movement under each plan."""
    figure = Figure(figsize=(WIDTH_IN, 1.3 + 0.4 * len(labels)))
    axes, height = figure.subplots(), 0.8 / len(delays)
    for k, (key, own) in enumerate(delays.items()):
        places = np.arange(len(labels)) + (k + 0.5) * height - 0.4
        axes.barh(places, own, height, color=COLOURS[key], label=titles[key])
    axes.set_yticks(range(len(labels)), labels)
    axes.set(xlabel="delay, s a vehicle", ylim=(len(labels) - 0.5, -0.5))
    figure.legend(loc="outside upper center", ncols=len(delays))
    return figure


def time_space(results: Mapping[str, SimulationResult], route: Sequence[str]) -> Figure:
    """Plot each signal's greens along a route, and the way of a driver who meets no queue."""
    scenarios = {title: with_timings(result.scenario, result.plan) for title, result in results.items()}
    first = next(iter(scenarios.values()))
    links = [first.graph.link[name] for name in route]
    places = np.cumsum([link.length_m for link in links])
    driving = np.cumsum([link.length_m / link.diagram.free_speed for link in links])
    times, middle = periods(first.signals), (first.start + first.end) / 2
    running = [
        k for k, signal in enumerate(first.signals) if times[signal.name][0] <= middle < times[signal.name][1]
    ]
    owner = {move: k for k in running for move in first.signals[k].moves}
    stops = [(k, move) for k, move in enumerate(pairwise(route)) if move in owner]
    longest = max(s.signals[owner[move]].cycle_s for s in scenarios.values() for _, move in stops)
    span = max(3 * longest, driving[stops[-1][0]] - driving[stops[0][0]] + 2 * longest)
    begin = round((first.start + first.end - min(span, first.end - first.start)) / 120) * 60
    starts, ends = zip(*(times[first.signals[k].name] for k in running), strict=True)
    begin = max(min(begin, min(ends) - span), *starts)  # while these programs run
    origin = places[stops[0][0]] - _APPROACH_M

    figure = Figure(figsize=(WIDTH_IN, min(3.0 + 0.35 * len(stops), 7.0)))
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    for axes, (title, scenario) in zip(panels, scenarios.items(), strict=True):
        greens = []
        for k, move in stops:
            signal = scenario.signals[owner[move]]
            point, cycle = [*signal.timing.greens_s, 1.0], signal.cycle_s
            firsts = begin - (begin - signal.offset_s) % cycle + cycle * np.arange(-1, 4 * span / cycle + 2)
            own = np.array(
                sorted(
                    (t + w.start @ point, t + w.end @ point)
                    for w in green_windows(signal)[move]
                    for t in firsts
                )
            )
            greens.append(own)
            axes.hlines(places[k] - origin, begin, begin + span, color=LIMIT_COLOUR, linewidth=2.5)
            axes.hlines(np.full(len(own), places[k] - origin), *own.T, color=_GREEN, linewidth=6)
        stop_places = [places[k] - origin for k, _ in stops]
        _drivers(
            axes,
            greens,
            stop_places,
            [driving[k] for k, _ in stops],
            links[0].diagram.free_speed,
            begin + span,
        )
        axes.set(title=title, xlim=(begin, begin + span), ylim=(0, stop_places[-1] + _APPROACH_M))
        clock_ticks(axes.xaxis, span, most=5)
    panels[0].set_ylabel("metres along the route")
    names = panels[-1].secondary_yaxis("right")
    names.set_yticks(
        stop_places, [short(first.signals[owner[move]].name, 14) for _, move in stops], fontsize="small"
    )
    return figure


def _drivers(
    axes: Axes, greens: list[np.ndarray], places: list[float], times: list[float], speed: float, until: float
) -> None:
    """Start a driver every few seconds of the first signal's green."""
    every = max(4.0, (until - greens[0][0, 0]) / 110)
    departures = [t for start, end in greens[0] if start < until for t in np.arange(start, end, every)]
    ways = []
    for now in departures:
        way = [(now - _APPROACH_M / speed, 0.0), (now, places[0])]
        for own, place, gap in zip(greens[1:], places[1:], np.diff(times), strict=True):
            way.append((now + gap, place))
            ahead = own[own[:, 1] > now + gap]
            now = max(now + gap, ahead[0, 0]) if len(ahead) else now + gap
            way.append((now, place))
        ways.append([*way, (now + _APPROACH_M / speed, places[-1] + _APPROACH_M)])
    axes.add_collection(
        LineCollection(ways, colors="#1f6fb2", linewidths=0.6, alpha=0.6, zorder=1), autolim=False
    )
