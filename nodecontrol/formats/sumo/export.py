"""A plan's timings and meter rates as a SUMO additional file."""

import math
import xml.etree.ElementTree as ET
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from nodecontrol._files import PathLike
from nodecontrol.errors import InputError, suggest
from nodecontrol.formats.sumo.config import CLEARANCE_S, read_config
from nodecontrol.formats.sumo.elements import Element, elements
from nodecontrol.formats.sumo.meter_programs import meter_programs
from nodecontrol.formats.sumo.net import read_net
from nodecontrol.formats.sumo.programs import Program, Spell, running_programs
from nodecontrol.formats.sumo.switches import Switches
from nodecontrol.network.plan import Plan
from nodecontrol.network.rules import Range
from nodecontrol.network.signal import EXTENSION, Timing

_GREEN = Range(0.001, 1e5)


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
    net: Path
    window: tuple[float, float]

    @classmethod
    def of(cls, path: PathLike) -> "PlanWriter":
        config = read_config(path)
        found = chain.from_iterable(map(elements, (config.net, *config.additionals)))
        programs, taken = running_programs(found, config, [])
        names = ["nodecontrol", *(f"nodecontrol-{k + 2}" for k in range(len(taken)))]
        window = config.begin_s, (config.end_s or math.inf) + CLEARANCE_S
        return cls(programs, next(name for name in names if name not in taken), config.net, window)

    def text(self, plan: Plan) -> str:
        root = ET.Element("additional")
        known = [spell.name for program in self.programs.values() for spell in program.spells()]
        for name in plan.timings.keys() - set(known):
            raise InputError(f"timings ({name}): SUMO runs no such signal.{suggest(name, known)}")
        for name, program in self.programs.items():
            spells = program.spells()
            if not any(spell.name in plan.timings for spell in spells):
                continue
            timings = [plan.timings.get(spell.name, spell.program.timing()) for spell in spells]
            whole = program.kind == "static" and len(program.phases) == len(program.element.all("phase"))
            if timings == [spell.program.timing() for spell in spells] and (program.switches or not whole):
                continue  # what runs is more than the model's cycle, and the plan leaves it as it is
            ids = [self.program_id, *(f"{self.program_id}.{k}" for k in range(1, len(spells)))]
            root.extend([_logic(name, *own) for own in zip(spells, timings, ids, strict=True)])
            times = tuple((spell.start_s or 0.0, own) for spell, own in zip(spells, ids, strict=True))[1:]
            overruling = (
                [Switches(ids[0], times, 0.0)]
                if times
                else [
                    Switches(ids[0], tuple((time, ids[0]) for time, _ in own.times), own.period_s)
                    for own in program.switches
                ]
            )
            for k, switches in enumerate(overruling):
                root.extend(switches.overruling(f"{self.program_id}.{name}.{k}", name))
        if plan.rates_vph:
            stopping = {name for name, own in self.programs.items() if own.shows_red(*self.window)}
            root.extend(meter_programs(read_net(self.net), plan.rates_vph, self.program_id, stopping))
        ET.indent(root, "    ")
        return f'<?xml version="1.0" encoding="UTF-8"?>\n{ET.tostring(root, encoding="unicode")}\n'


def _logic(signal: str, spell: Spell, timing: Timing, program_id: str) -> ET.Element:
    program = spell.program
    durations = _durations(spell.name, program, timing)
    offset = _text((timing.offset_s - program.lead_s()) % sum(durations))
    logic = ET.Element("tlLogic", id=signal, type=program.kind, programID=program_id, offset=offset)
    logic.extend((_fixed_time if program.kind == "static" else _actuated)(program, durations))
    return logic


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
        if not fixed and phase.min_s is not None and phase.min_s < most and green != phase.duration_s:
            longest = max(min(math.ceil(EXTENSION * green), most), green, phase.min_s)
            written[phase.index_in_file].set("maxDur", _text(longest))
    return children


def _copy(element: Element) -> ET.Element:
    copy = ET.Element(element.tag, element.attributes)
    copy.extend([_copy(child) for child in element.children])
    return copy


def _text(seconds: float | None) -> str:
    return "" if seconds is None else f"{seconds:.3f}".rstrip("0").rstrip(".")
