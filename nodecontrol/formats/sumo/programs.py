"""SUMO's signal programs, and how their phases make stages."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from nodecontrol.errors import some
from nodecontrol.formats.sumo.config import Config
from nodecontrol.formats.sumo.elements import Element
from nodecontrol.formats.sumo.switches import Switches
from nodecontrol.network.checks import MAX_STAGES
from nodecontrol.network.clock import DAY_S
from nodecontrol.network.parts import Move
from nodecontrol.network.signal import DEFAULT_MIN_GREEN_S, Stage, Timing

RED, PERMITTED, PROTECTED = range(3)
# s is a turn on red after a stop, o and O a signal that is off, and u is red and yellow together.
RIGHTS = dict.fromkeys("ryYu", RED) | dict.fromkeys("gso", PERMITTED) | dict.fromkeys("GO", PROTECTED)
PROGRAM_TAGS = ("tlLogic", "WAUT", "wautJunction")
_CHANGING = frozenset("yYu")
_GREEN = {"g": PERMITTED, "G": PROTECTED}
_LONGEST_CLEARANCE_S = 5.0
_LONGEST_INTERGREEN_S = 1e3
_LONGEST_PHASE_S = 1e5
_MOST_SPELLS = 24
_MAX_GAP_S = 3.0


class Phase(NamedTuple):
    duration_s: float
    state: str
    min_s: float | None
    max_s: float | None
    name: str
    index_in_file: int


class Span(NamedTuple):
    """The phases of one stage: the first is its green, and the others its intergreen."""

    phases: list[int]
    fixed: bool


class Spell(NamedTuple):
    """A time for which a WAUT runs one program. Each is a signal of the scenario."""

    name: str
    start_s: float | None  # None for the first
    program: "Program"


@dataclass(frozen=True)
class Program:
    element: Element
    phases: tuple[Phase, ...]
    offset_s: float  # the first phase starts at this time, and whole cycles before and after
    switches: tuple[Switches, ...] = ()  # that would end it during the run
    schedule: tuple[Spell, ...] = ()  # of its signal, where other programs run too

    def spells(self) -> tuple[Spell, ...]:
        return self.schedule or (Spell(self.element.text("id"), None, self),)

    @property
    def kind(self) -> str:
        return self.element.get("type") or "static"

    def spans(self) -> list[Span]:
        """Divide the phases into stages. A change that an intergreen cannot express is a fixed stage."""
        count = len(self.phases)
        changes = [self._is_change(k) for k in range(count)]
        first = changes.index(False) if False in changes else 0
        spans: list[Span] = []
        for k in [*range(first, count), *range(first)]:
            if spans and changes[k] and self._continues(spans[-1].phases, k):
                spans[-1].phases.append(k)
            else:
                spans.append(Span([k], changes[k]))
        return spans

    def lead_s(self) -> float:
        """Return the time from the first phase to the first stage."""
        return sum(phase.duration_s for phase in self.phases[: self.spans()[0].phases[0]])

    def timing(self) -> Timing:
        offset = (self.offset_s + self.lead_s()) % sum(phase.duration_s for phase in self.phases)
        return Timing(tuple(self.phases[span.phases[0]].duration_s for span in self.spans()), offset)

    def shows_red(self, begin_s: float, end_s: float) -> bool:
        cycle_s, start_s = sum(phase.duration_s for phase in self.phases), self.offset_s
        for phase in self.phases:
            into_s = (begin_s - start_s) % cycle_s
            comes = into_s < phase.duration_s or cycle_s - into_s < end_s - begin_s
            if "r" in phase.state and (comes or self.kind != "static"):
                return True
            start_s += phase.duration_s
        return bool(self.schedule)

    def rights(self, link_index: int) -> tuple[int, ...]:
        if link_index >= len(self.phases[0].state):
            raise self.element.error(
                f"its states have {len(self.phases[0].state)} letters, but the network uses link index "
                f"{link_index}. Give each link a letter."
            )
        return tuple(RIGHTS[phase.state[link_index]] for phase in self.phases)

    def stages(self, rights: Mapping[Move, tuple[int, ...]], crossings: Collection[int]) -> list[Stage]:
        """Return the stages, given each movement's right of way in each phase, and the crossings' links."""
        stages = []
        for (k, *after), changes in self.spans():
            green, rest = self.phases[k], [self.phases[j] for j in after]
            fixed = changes or self._is_for_crossings(k, crossings)
            least = min(green.duration_s, DEFAULT_MIN_GREEN_S if green.min_s is None else green.min_s)
            most = None if green.max_s is None else max(green.max_s, green.duration_s)
            extends = (
                self.kind != "static"
                and not fixed
                and (math.inf if green.max_s is None else green.max_s)
                > (math.inf if green.min_s is None else green.min_s)
            )
            stages.append(
                Stage(
                    f"{green.index_in_file} {green.name}".strip(),
                    green_s=green.duration_s,
                    protected=tuple(move for move, own in rights.items() if own[k] == PROTECTED),
                    permitted=tuple(move for move, own in rights.items() if own[k] == PERMITTED),
                    yellow_s=sum(p.duration_s for p in rest if "y" in p.state.lower()),
                    all_red_s=sum(p.duration_s for p in rest if "y" not in p.state.lower()),
                    min_green_s=green.duration_s if fixed else max(least, min(green.duration_s, 1.0)),
                    max_green_s=green.duration_s if fixed else most,
                    carried=tuple(m for m, own in rights.items() if own[after[0]]) if after else None,
                )
            )
            if extends:
                stages[-1] = replace(
                    stages[-1], recall="min", force_off="none", gap_s=self._gap_s(), initial_s=green.min_s,
                    max_green_s=most or _LONGEST_PHASE_S,
                )  # fmt: skip
        return stages

    def _gap_s(self) -> float:
        given = [own for own in self.element.all("param") if own.get("key") == "max-gap"]
        return min(max(given[-1].number("value") if given else _MAX_GAP_S, 0.1), 60.0)

    def _is_change(self, k: int) -> bool:
        """A yellow, an all-red, or the clearance of some links while others stay green."""
        phase = self.phases[k]
        if not _CHANGING.isdisjoint(phase.state) or _GREEN.keys().isdisjoint(phase.state):
            return True
        before = self.phases[k - 1].state
        gains = any(
            _GREEN.get(new, RED) > _GREEN.get(old, RED) for old, new in zip(before, phase.state, strict=True)
        )
        return "y" in before.lower() and not gains and phase.duration_s <= _LONGEST_CLEARANCE_S

    def _is_for_crossings(self, k: int, crossings: Collection[int]) -> bool:
        """Crossings alone have green, or alone turn red to be cleared. A minDur lets such a phase vary."""
        phase, before = self.phases[k], self.phases[k - 1].state
        changed = [j for j, letter in enumerate(phase.state) if letter != before[j]]
        clears = bool(changed) and all(j in crossings and phase.state[j] == "r" for j in changed)
        alone = all(j in crossings for j, letter in enumerate(phase.state) if letter in _GREEN)
        return (clears or alone) and phase.min_s is None

    def _continues(self, span: list[int], k: int) -> bool:
        """In an intergreen, each link either keeps its right of way throughout or has none."""
        if sum(self.phases[j].duration_s for j in (*span[1:], k)) > _LONGEST_INTERGREEN_S:
            return False
        green, now, last = ([RIGHTS[c] for c in self.phases[j].state] for j in (span[0], k, span[-1]))
        if len(span) > 1:
            return now == last
        return all(new in (old, RED) for old, new in zip(green, now, strict=True))


def running_programs(
    found: Iterable[Element], config: Config, notes: list[str]
) -> tuple[dict[str, Program], set[str]]:
    """Return the program that runs at each signal, and the names that programs and switches have taken."""
    loader = _Loader(config)
    for element in found:
        loader.read(element)
    programs, off = {}, []
    for name, own in loader.running.items():
        if own == "off" or loader.programs[name, own].kind in ("NEMA", "off") or config.is_on("tls.all-off"):
            off.append(name)
        else:
            programs[name] = replace(
                loader.programs[name, own],
                switches=tuple(loader.ending[name]),
                schedule=loader.schedule(name),
            )
    listed = {
        "Warning: Signals that are off or of type NEMA are not timed, and run as give-way junctions": off,
        "Actuated signals end each green at a gap in its traffic, and stay actuated in plan.add.xml, with "
        "maximum greens from the plan": [
            name for name, program in programs.items() if program.kind != "static"
        ],
        "Where a phase names several that may come next, one order is taken": [
            name
            for name, program in programs.items()
            if any(len(phase.get("next").split()) > 1 for phase in program.element.children)
        ],
        "Each program that a WAUT switches to is a signal of its own, with a start": [
            name for name, program in programs.items() if program.schedule
        ],
        "Warning: A WAUT turns these signals off, or switches them very often, so the program that runs "
        "longest "
        "is modelled throughout": [
            name for name, own in programs.items() if loader.spells(name) and not own.schedule
        ],
        "Warning: A WAUT that switches by a procedure can take a signal back from plan.add.xml. Remove it "
        "to run the plan at": [name for name in loader.gradual if name in programs],
    }
    notes += [f"{text}: {some(names)}." for text, names in listed.items() if names]
    return programs, {own for _, own in loader.programs} | loader.switches.keys()


class _Loader:
    """As in SUMO, a signal runs the last program that is loaded, or that which a later WAUT gives it."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.programs: dict[tuple[str, str], Program] = {}
        self.running: dict[str, str] = {}
        self.switches: dict[str, Switches] = {}
        self.ending: dict[str, list[Switches]] = defaultdict(list)
        self.gradual: list[str] = []

    def read(self, element: Element) -> None:
        if element.tag == "tlLogic":
            self._program(element)
        elif element.tag == "WAUT":
            self.switches[element.text("id")] = Switches.of(element)
        elif element.tag == "wautJunction":
            self._attach(element)

    def spells(self, signal: str) -> list[tuple[float, float, str]]:
        """Return when each of a signal's programs runs, if there are several."""
        begin_s, end_s = self.config.begin_s, self.config.end_s or self.config.begin_s + DAY_S
        found = self.ending[signal][-1].timeline(begin_s, end_s) if self.ending[signal] else []
        return found if len({own for *_, own in found}) > 1 else []

    def schedule(self, signal: str) -> tuple[Spell, ...]:
        """The longest spell of the running program keeps the signal's name."""
        spells = self.spells(signal)
        programs = [self.programs.get((signal, own)) for *_, own in spells]
        usable = [own for own in programs if own and own.phases and own.kind not in ("NEMA", "off")]
        if not 0 < len(usable) == len(spells) <= _MOST_SPELLS:
            return ()
        main = max(spells, key=lambda spell: (spell[2] == self.running[signal], spell[1] - spell[0]))
        found: list[Spell] = []
        for spell, program in zip(spells, usable, strict=True):
            name = signal if spell is main else f"{signal} {spell[2]}"
            while spell is not main and (name in self.running or name in [own.name for own in found]):
                name += "'"
            found.append(Spell(name, spell[0] if found else None, program))
        return tuple(found)

    def _program(self, element: Element) -> None:
        key = element.text("id"), element.get("programID")
        from_begin = element.get("offset") == "begin"
        offset = self.config.begin_s if from_begin else element.time("offset", 0.0, -1e9)
        if element.all("phase") or key[1] == "off":
            self.programs[key], self.running[key[0]] = Program(element, _phases(element), offset), key[1]
        elif key not in self.programs:
            raise element.error(f"it has no phases, and no program '{key[1]}' is loaded before it. Add them.")
        elif "offset" in element.attributes:
            self.programs[key] = replace(self.programs[key], offset_s=offset)

    def _attach(self, element: Element) -> None:
        waut, signal, config = element.text("wautID"), element.text("junctionID"), self.config
        if waut not in self.switches:
            raise element.error(f"there is no WAUT '{waut[:80]}'. Correct the name, or define it earlier.")
        switches = self.switches[waut]
        shares = switches.shares(config.begin_s, config.end_s)
        program = max(shares, key=shares.__getitem__)
        if signal not in self.running or (program != "off" and (signal, program) not in self.programs):
            raise element.error(f"signal '{signal[:80]}' has no program '{program[:80]}'. Define it earlier.")
        self.running[signal] = program
        if any(time > config.begin_s for time, _ in switches.times):
            self.ending[signal].append(switches)
            self.gradual += [signal] * (element.get("procedure") in ("GSP", "Stretch"))


def _phases(logic: Element) -> tuple[Phase, ...]:
    """Return the phases of the repeating cycle, in the order in which they run."""
    found = logic.all("phase")
    if len(found) > MAX_STAGES:
        raise logic.error(f"it has {len(found):,} phases; the limit is {MAX_STAGES}.")
    if not found:
        return ()
    order: list[int] = []
    k = 0
    while k not in order:
        order.append(k)
        following = _following(found[k], len(found)) or [(k + 1) % len(found)]
        # A fixed-time program takes the first. An actuated one gets to the others, where there is traffic.
        if logic.get("type") not in ("", "static"):
            following.sort(key=lambda j: (j in order, j == order[-1]))
        k = following[0]
    return tuple(_phase(found[j], j, len(found[0].get("state"))) for j in order[order.index(k) :])


def _following(phase: Element, count: int) -> list[int]:
    named = [name for name in phase.get("next").split() if name != "-1"]
    if not set(named) <= set(map(str, range(count))):
        raise phase.error(f"next is '{phase.get('next')[:40]}'; each must be from 0 to {count - 1}.")
    return [*map(int, named)]


def _phase(element: Element, index: int, links: int) -> Phase:
    state, duration = element.text("state"), element.time("duration", low=0.001)
    if len(state) != links or not RIGHTS.keys() >= set(state):
        raise element.error(
            f"state is '{state[:80]}'; it must have {links} letters, like the first phase's, "
            f"from {''.join(RIGHTS)}."
        )
    least, most = (element.time(name, -1.0, low=-1) for name in ("minDur", "maxDur"))
    return Phase(
        min(duration, _LONGEST_PHASE_S),
        state,
        least if least >= 0 else None,
        most if 0 <= most <= _LONGEST_PHASE_S else None,
        element.get("name"),
        index,
    )
