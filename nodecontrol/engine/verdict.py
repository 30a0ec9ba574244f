"""The verdict and the warnings of a simulation."""

from typing import TYPE_CHECKING

from nodecontrol._numbers import number
from nodecontrol.engine.review import scenario_warnings
from nodecontrol.network.clock import clock
from nodecontrol.network.plan import with_timings

if TYPE_CHECKING:
    from nodecontrol.engine.result import SimulationResult

# A queue at the end matters from this share of all arrivals, and from this many vehicles.
_LEFT_SHARE, _LEFT_VEH = 0.02, 20


def simulation_verdict(result: "SimulationResult") -> str:
    return delay_text(result.vehicles.arrived + result.vehicles.initial, result.delay_veh_h)


def simulation_warnings(result: "SimulationResult") -> tuple[str, ...]:
    """The signals are checked as they ran, which is with the plan's timings."""
    return (*unfinished(result), *scenario_warnings(with_timings(result.scenario, result.plan)))


def delay_text(vehicles: float, delay_veh_h: float) -> str:
    mean_s = delay_veh_h * 3600 / max(vehicles, 1.0)
    return f"{vehicles:,.0f} vehicles lose {number(delay_veh_h)} hours, or {number(mean_s)} s each."


def unfinished(result: "SimulationResult") -> list[str]:
    """Warn where a queue outlasts the run, since what it goes on to cost is in no figure."""
    last = result.links(by_time=True)["mean_queue_veh"].loc[clock(result.times_s[-2])].sum()
    return still_queued(last, result.vehicles.arrived, result.scenario.end)


def still_queued(queued_veh: float, arrived_veh: float, end_s: float) -> list[str]:
    if queued_veh < max(_LEFT_SHARE * arrived_veh, _LEFT_VEH):
        return []
    return [
        f"About {queued_veh:,.0f} vehicles are still queued at {clock(end_s)}. Their later delay is "
        "not counted; a later end would count it."
    ]
