"""The report of one simulation."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from nodecontrol._numbers import number
from nodecontrol._verdict import Verdict
from nodecontrol.engine.exact.result import ExactResult
from nodecontrol.engine.result import SimulationResult
from nodecontrol.network.plan import Plan
from nodecontrol.report import freeway_plots, street_plots
from nodecontrol.report.evidence import assumptions, subtitle
from nodecontrol.report.page import (
    Block,
    Heading,
    Notes,
    Picture,
    Table,
    Tile,
    Tiles,
    drawing,
    render,
)
from nodecontrol.report.routes import busiest_signal_route, freeway_routes
from nodecontrol.report.trajectories import plot_trajectories

_WORST_LINKS = 20
_TRAJECTORIES_S = 600.0  # on streets, single cycles must show


def simulation_report(result: SimulationResult) -> str:
    worst = result.links().nlargest(_WORST_LINKS, "delay_veh_h")
    columns = {
        "delay_veh_h": "Delay, veh-h",
        "flow_vph": "Flow, veh/h",
        "speed_kph": "Speed, km/h",
        "max_queue_veh": "Longest queue, veh",
    }
    with drawing():
        blocks: list[Block] = [
            Verdict(result.verdict),
            Tiles(
                [
                    Tile(number(result.delay_veh_h), "veh-h of delay"),
                    Tile(number(result.total_time_veh_h), "veh-h spent"),
                    Tile(number(result.distance_veh_km), "veh-km driven"),
                ]
            ),
            Notes(result.warnings, warning=True),
            *_pictures(result),
            Heading("Links with the most delay"),
            Table(
                ["Link", *columns.values()],
                [[name, *map(number, row)] for name, row in worst[list(columns)].iterrows()],
            ),
            *assumptions(result),
        ]
    return render(
        "Simulation" if result.plan == Plan() else "Simulation under a plan",
        subtitle(result.scenario),
        blocks,
    )


def simulation_plot(result: SimulationResult) -> Figure:
    if (
        result.scenario.signals
        and street_plots.has_map(result.scenario)
        and not isinstance(result, ExactResult)
    ):
        return street_plots.network_map({"": result})
    return _along(result, _routes(result)[0]).figure


def _pictures(result: SimulationResult) -> Iterator[Picture]:
    if street_plots.has_map(result.scenario):
        yield Picture(street_plots.network_map({"": result}), "Delay on each road. Width shows flow.")
    yield from (_along(result, route) for route in _routes(result))


def _routes(result: SimulationResult) -> list[list[str]]:
    return [busiest_signal_route(result)] if result.scenario.signals else freeway_routes(result)


def _along(result: SimulationResult, route: list[str]) -> Picture:
    scenario, where = result.scenario, f"from {route[0]} to {route[-1]}."
    if not isinstance(result, ExactResult):
        return Picture(freeway_plots.speed_contours({"": result}, route), f"Speed {where}")
    middle = (scenario.start + scenario.end) / 2
    start, end = (middle, min(middle + _TRAJECTORIES_S, scenario.end)) if scenario.signals else (None, None)
    return Picture(
        plot_trajectories(result, route, start=start, end=end), f"Density and trajectories {where}"
    )
