"""What any run says of itself, in open or closed loop."""

from nodecontrol._numbers import number
from nodecontrol.network.clock import clock

# A queue at the end matters from this share of all arrivals, and from this many vehicles.
_LEFT_SHARE, _LEFT_VEH = 0.02, 20


def delay_text(vehicles: float, delay_veh_h: float) -> str:
    mean_s = delay_veh_h * 3600 / max(vehicles, 1.0)
    return f"{vehicles:,.0f} vehicles lose {number(delay_veh_h)} hours, or {number(mean_s)} s each."


def still_queued(queued_veh: float, arrived_veh: float, end_s: float) -> list[str]:
    """Warn where a queue outlasts the run, since what it goes on to cost is in no figure."""
    if queued_veh < max(_LEFT_SHARE * arrived_veh, _LEFT_VEH):
        return []
    return [
        f"About {queued_veh:,.0f} vehicles are still queued at {clock(end_s)}. Their later delay is "
        "not counted; a later end would count it."
    ]
