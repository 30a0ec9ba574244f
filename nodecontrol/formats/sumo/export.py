"""A plan's timings as a SUMO additional file."""

import math
import xml.etree.ElementTree as ET
from dataclasses import dataclass
from itertools import chain

from nodecontrol._files import PathLike
from nodecontrol.errors import InputError, suggest
from nodecontrol.formats.sumo.config import read_config
from nodecontrol.formats.sumo.elements import Element, elements
from nodecontrol.formats.sumo.programs import Program, running_programs
from nodecontrol.network.plan import Plan
from nodecontrol.network.rules import Range
from nodecontrol.network.signal import Timing

_GREEN = Range(0.001, 1e5)
_MAX_GREEN_RATIO = 1.5  # the longest actuated green, over the best fixed one: room for the busier cycles


def plan_additional(path: PathLike, plan: Plan) -> str:
    """Return the text of ``plan.add.xml`` for the configuration at ``path``.

    It has a program for each signal that the plan times, with the type and the phases of the present one.
    SUMO runs the last program that it loads, so list the file after the configuration's own.
    """
    return PlanWriter.of(path).text(plan)


@dataclass(frozen=True)
class PlanWriter:
    programs: dict[str, Program]
    program_id: str

    @classmethod
    def of(cls, path: PathLike) -> "PlanWriter":
        config = read_config(path)
        found = chain.from_iterable(map(elements, (config.net, *config.additionals)))
        programs, taken = running_programs(found, config, [])
        names = ["nodecontrol", *(f"nodecontrol-{k + 2}" for k in range(len(taken)))]
        return cls(programs, next(name for name in names if name not in taken))

    def text(self, plan: Plan) -> str:
        root = ET.Element("additional")
        for name, timing in plan.timings.items():
            if name not in self.programs:
                raise InputError(f"timings ({name}): SUMO runs no such signal.{suggest(name, self.programs)}")
            program = self.programs[name]
            durations = _durations(name, program, timing)
            whole = program.kind == "static" and len(program.phases) == len(program.element.all("phase"))
            if timing == program.timing() and (program.switches or not whole):
                continue  # what runs is more than the model's cycle, and the plan leaves it as it is
            offset = _text((timing.offset_s - program.lead_s()) % sum(durations))
            logic = ET.SubElement(
                root, "tlLogic", id=name, type=program.kind, programID=self.program_id, offset=offset
            )
            logic.extend((_fixed_time if program.kind == "static" else _actuated)(program, durations))
            for k, switches in enumerate(program.switches):
                root.extend(switches.overruled(f"{self.program_id}.{name}.{k}", name, self.program_id))
        ET.indent(root, "    ")
        return f'<?xml version="1.0" encoding="UTF-8"?>\n{ET.tostring(root, encoding="unicode")}\n'


def _durations(name: str, program: Program, timing: Timing) -> list[float]:
    spans, durations = program.spans(), [phase.duration_s for phase in program.phases]
    if len(timing.greens_s) != len(spans):
        raise InputError(f"timings ({name}): it has {len(timing.greens_s)} greens for {len(spans)} stages.")
    for ((k, *_), fixed), green in zip(spans, timing.greens_s, strict=True):
        rule = _GREEN.broken_by(green)
        if not rule and fixed and abs(green - durations[k]) > 1e-6:
            rule = f"it is a yellow or a clearance, and must stay {durations[k]:g} s."
        if rule:
            number = program.phases[k].index_in_file
            raise InputError(f"timings ({name}): the green of phase {number} is {green!r}; {rule}")
        durations[k] = round(green, 3)
    return durations


def _fixed_time(program: Program, durations: list[float]) -> list[ET.Element]:
    phases = []
    for phase, duration in zip(program.phases, durations, strict=True):
        # A fixed-time program ignores the bounds, but they hold when the file is optimised again.
        kept = {"minDur": _text(phase.min_s), "maxDur": _text(phase.max_s), "name": phase.name}
        attributes = {"duration": _text(duration), "state": phase.state} | kept
        phases.append(ET.Element("phase", {key: value for key, value in attributes.items() if value}))
    return phases


def _actuated(program: Program, durations: list[float]) -> list[ET.Element]:
    """Fixed time is mostly worse than actuation, so that stays, and the plan limits how far greens extend."""
    children = [*map(_copy, program.element.children)]
    written = [child for child in children if child.tag == "phase"]
    for (k, *_), fixed in program.spans():
        phase, green = program.phases[k], durations[k]
        if not fixed:
            written[phase.index_in_file].set("duration", _text(green))
        most = math.inf if phase.max_s is None else phase.max_s
        if not fixed and phase.min_s is not None and phase.min_s < most:
            longest = max(min(math.ceil(_MAX_GREEN_RATIO * green), most), green, phase.min_s)
            written[phase.index_in_file].set("maxDur", _text(longest))
    return children


def _copy(element: Element) -> ET.Element:
    copy = ET.Element(element.tag, element.attributes)
    copy.extend([_copy(child) for child in element.children])
    return copy


def _text(seconds: float | None) -> str:
    return "" if seconds is None else f"{seconds:.3f}".rstrip("0").rstrip(".")
