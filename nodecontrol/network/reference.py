"""A signal's offset as its controller counts it."""

from nodecontrol.network.cycle import green_starts_s
from nodecontrol.network.pedestrians import flashing_s
from nodecontrol.network.signal import REFERENCES, Signal


def reference_s(signal: Signal) -> float:
    """Return the time after the cycle's start that the controller's offset counts to."""
    times = []
    for stage, start_s in zip(signal.stages, green_starts_s(signal).tolist(), strict=True):
        if stage.name in signal.reference_stages:
            flashing = [flashing_s(signal, own) for own in signal.crossings if stage.name in own.stages]
            after = {
                "yellow": stage.green_s,
                "end": stage.green_s + stage.intergreen_s,
                "dont_walk": stage.green_s - max(flashing, default=0.0),
            }
            times.append(start_s + after.get(signal.reference, 0.0))
    return (max if signal.reference == "last_green" else min)(times, default=0.0)


def controller_offset_s(signal: Signal) -> float:
    cycle_s = round(signal.cycle_s, 6)
    return round(round((signal.offset_s + reference_s(signal)) % cycle_s, 6) % cycle_s, 6)


def reference_text(signal: Signal) -> str:
    if not (names := signal.reference_stages):
        return "start of the cycle"
    point = REFERENCES[signal.reference]
    return f"{point if len(names) > 1 else point.partition(' ')[2]} of phase{'s' * (len(names) > 1)} " + (
        " and ".join(names)
    )
