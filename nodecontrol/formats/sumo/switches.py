"""A ``WAUT``: the times of day at which signals switch from one program to another."""

import xml.etree.ElementTree as ET
from dataclasses import dataclass
from itertools import pairwise

from nodecontrol.formats.sumo.elements import Element

_MOST_PERIODS = 100  # that are looked at; more would not change which program runs longest
_JUST_AFTER_S = 0.001


@dataclass(frozen=True)
class Switches:
    first: str  # the program before any switch
    times: tuple[tuple[float, str], ...]  # each with the program that starts then
    period_s: float  # 0 where the times do not repeat

    @classmethod
    def of(cls, waut: Element) -> "Switches":
        reference, period = waut.time("refTime", 0.0), waut.time("period", 0.0)
        times = [(reference + own.time("time"), own.text("to")) for own in waut.all("wautSwitch")]
        return cls(
            waut.text("startProg"), tuple((t % period if period else t, to) for t, to in times), period
        )

    def timeline(self, begin_s: float, end_s: float) -> list[tuple[float, float, str]]:
        """Return the start, the end and the program of each spell between these times."""
        # SUMO repeats the switches only if one is still to come when it begins.
        repeats = self.period_s > 0 and any(time > begin_s for time, _ in self.times)
        count = min(int(end_s // self.period_s) + 1, _MOST_PERIODS) if repeats else 1
        starts = sorted((time + k * self.period_s, to) for k in range(count) for time, to in self.times)
        return [
            (max(start, begin_s), min(stop, end_s), program)
            for (start, program), (stop, _) in pairwise([(begin_s, self.first), *starts, (end_s, "")])
            if min(stop, end_s) > max(start, begin_s)
        ]

    def shares(self, begin_s: float, end_s: float | None) -> dict[str, float]:
        """Return the seconds for which each program runs. Without an end, the first is the only one."""
        seconds: dict[str, float] = {}
        for start, stop, program in self.timeline(begin_s, end_s or begin_s + 1):
            seconds[program] = seconds.get(program, 0.0) + stop - start
        return seconds

    def overruling(self, name: str, signal: str) -> list[ET.Element]:
        """Return these switches as elements that come just after another WAUT's, within the same step."""
        waut = ET.Element("WAUT", id=name, refTime="0", startProg=self.first)
        if self.period_s:
            waut.set("period", f"{self.period_s:.3f}")
        for time, program in self.times:
            ET.SubElement(waut, "wautSwitch", time=f"{time + _JUST_AFTER_S:.3f}", to=program)
        return [waut, ET.Element("wautJunction", wautID=name, junctionID=signal)]
