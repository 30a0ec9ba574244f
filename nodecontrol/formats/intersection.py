"""One signalised intersection from one sheet: approaches, turning counts and, if wanted, stages."""

import re
from collections import defaultdict
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from itertools import combinations

import numpy as np

from nodecontrol.errors import InputError, some, suggest
from nodecontrol.formats import schema
from nodecontrol.formats.approaches import FLOW_COLUMNS, NODE, WAY, Approach, read_approach
from nodecontrol.formats.names import Names, fold, shown
from nodecontrol.formats.numbers import Numbers
from nodecontrol.formats.phasing import default_stages, with_greens
from nodecontrol.formats.right_of_way import LEGS, Turn, concurrent, control_by_signal, driven_kind
from nodecontrol.formats.rows import Row
from nodecontrol.formats.series import TIME_HEADERS, SeriesTable
from nodecontrol.formats.sheet_crossings import sheet_crossings
from nodecontrol.formats.sheets import Sheet
from nodecontrol.formats.tables import Grid, Reading, Record, Table, usable
from nodecontrol.network.checks import MAX_STAGES, signal_faults
from nodecontrol.network.claims import COUNTED, GUESSED_GREENS, PEAK_FLOWS
from nodecontrol.network.graph import Graph
from nodecontrol.network.parts import Link
from nodecontrol.network.profile import Profile
from nodecontrol.network.rules import Fault, Range, ScenarioError
from nodecontrol.network.scenario import Scenario
from nodecontrol.network.signal import Signal, Stage

MAX_ROWS = 20_000  # above a week of counts by the minute

_WORDS_BY_TURN = {"U": ("u", "uturn"), "L": ("l", "left"), "T": ("t", "through", "thru"), "R": ("r", "right")}
_TURN_LABELS = {
    name + word: way + kind
    for name, way in WAY.items()
    for kind in _WORDS_BY_TURN
    for word in _WORDS_BY_TURN[kind]
}
_TURN_WORDS = {word for words in _WORDS_BY_TURN.values() for word in words}
_PEDESTRIAN_OR_BIKE = re.compile("ped|bike|bicycle")
_EXIT_M = 100.0
_ALL_RED_S = 1.0


def _starts_with(cells: Sequence[str], headers: Sequence[str]) -> bool:
    """A misspelt first column still marks its table, whose reader then suggests the right name."""
    first = fold(next((cell for cell in cells if cell), "")[:50])
    return bool(get_close_matches(first, headers, cutoff=0.8))


def _approaches_score(cells: list[str]) -> float:
    """Return how much a row looks like the header of the approaches."""
    known = schema.APPROACHES.headers.keys() & map(fold, cells[:50])
    others = known - {"approach"}
    return len(known) if others and ("approach" in known or _starts_with(cells, ["approach"])) else 0


def _header_of(cells: list[str]) -> str | None:
    """Return the table that this row is the header of, if any."""
    folded = set(map(fold, cells[:100]))
    if _approaches_score(cells):
        return "approaches"
    if len(schema.PHASING.headers.keys() & folded) > 1:
        return "stages"
    timed = not folded.isdisjoint(TIME_HEADERS)
    return "counts" if folded & _TURN_LABELS.keys() and (timed or _starts_with(cells, TIME_HEADERS)) else None


def _header_score(cells: list[str]) -> float:
    return _approaches_score(cells) or float(any(fold(cell) in TIME_HEADERS for cell in cells[:3]))


def is_intersection(sheet: Sheet) -> bool:
    return any(_approaches_score(row.cells) for row in sheet.first_rows(sheet.delimiter(_approaches_score)))


def has_counts(sheet: Sheet) -> bool:
    rows = _with_joined_headers(sheet.first_rows(sheet.delimiter(_header_score)))
    return any(_header_of(row.cells) == "counts" for row in rows)


def intersection_scenario(sheets: Sequence[Sheet], name: str, left_hand: bool = False) -> Scenario:
    reading = Reading(left_hand=left_hand)
    blocks = _blocks(sheets, reading)
    if "approaches" not in blocks:
        raise InputError(
            f"{sheets[0].name}: it has no table of approaches. Add one, with the header approach,lanes and "
            "rows such as NB,L T TR."
        )
    records = usable(Table(blocks["approaches"], schema.APPROACHES, reading).records, reading)
    approaches = [approach for record in records if (approach := read_approach(record, records))]
    if not records and not reading.faults:
        reading.fault(blocks["approaches"].name, 0, "", "there are no approaches. Add a row for each.")
    turns = {turn.label: turn for approach in approaches for turn in approach.turns}
    sound = not reading.broken and len(approaches) == len(records)  # else a turn may only seem unknown
    times_s, flows = _counts(blocks.get("counts"), approaches, turns, reading, sound)
    walking = _pedestrians(blocks["counts"], times_s[-1] - times_s[0], reading) if "counts" in blocks else {}
    for label, turn in turns.items():
        turn.flow_vph = float(flows[label].max())
    rows = (
        usable(Table(blocks["stages"], schema.PHASING, reading).records, reading)
        if "stages" in blocks
        else []
    )
    if len(rows) > MAX_STAGES:
        rows[MAX_STAGES].fault(f"there are {len(rows):,} stages; the limit is {MAX_STAGES}.")
    elif rows and sound:
        _assign_turns_to_stages(rows, turns)
    reading.finish()
    for turn in turns.values():
        if turn.flow_vph > (most := turn.saturation_vphpl * len(turn.lanes)):
            reading.notes.append(
                f"Warning: {turn.label} has {turn.flow_vph:,.0f} veh/h, which is implausible: its lanes pass "
                f"{most:,.0f} veh/h without ever stopping. Check the count."
            )
    try:
        signal = _signal(rows, approaches, walking, reading)
        scenario = _scenario(approaches, times_s, flows, signal)
        if any(approach["peak_hour_factor"] < 1 for approach in approaches):
            reading.notes.append(PEAK_FLOWS)
        return scenario.replace(name=name, notes=reading.notes, units=reading.units)
    except ScenarioError as error:
        for fault in error.located:
            if rows and fault.table in ("stages", "signals"):
                rows[fault.key[1] if fault.table == "stages" else 0].report(fault)
            else:
                reading.fault(sheets[0].name, 0, "", str(fault))
        reading.finish()
        raise


def _blocks(sheets: Sequence[Sheet], reading: Reading) -> dict[str, Grid]:
    """Cut the sheets at each header. A lone cell above a header, or at the end, is a title or a remark."""
    blocks: dict[str, Grid] = {}
    for sheet in sheets:
        delimiter = sheet.delimiter(_header_score)
        rows: list[Row] | None = None
        reading.notes += sheet.notes
        lone: list[Row] = []
        for row in _with_joined_headers(sheet.rows(delimiter, MAX_ROWS)):
            first, *others = (cell for cell in row.cells if cell)
            if first.startswith("#") and not (others and first[1:].isdigit()):  # a stage may be called #1
                continue
            if kind := _header_of(row.cells):
                rows, lone = [], []
                if kind in blocks:
                    reading.fault(sheet.name, row.number, "", f"this is a second table of {kind}. Keep one.")
                blocks.setdefault(kind, Grid(sheet.name, row, rows, delimiter))
            elif rows is not None:
                lone.append(row)
                if others or fold(first) in WAY:
                    rows += lone
                    lone = []
        if rows is None:
            reading.notes.append(f"{sheet.name} was not read, since it has no approaches, counts or stages.")
        elif lone:
            reading.notes.append(
                f"{sheet.name}: {shown(lone[0].cells[-1])} and all below it is taken as a remark."
            )
    return blocks


def _with_joined_headers(rows: Sequence[Row]) -> list[Row]:
    """Count sheets name an approach once, above the first of its columns Left, Thru and Right."""
    joined: list[Row] = []
    for row in rows:
        if joined and _TURN_WORDS.intersection(map(fold, row.cells[:100])) and not _header_of(row.cells):
            above, way, cells = joined[-1], "", []
            for k, cell in enumerate(row.cells):
                way = WAY.get(fold(above.at(k)), "") if above.at(k) else way
                cells.append(f"{way} {cell}" if way and cell[:1].isalpha() else cell or above.at(k))
            if _header_of(cells) == "counts":
                joined[-1] = Row(row.number, cells)
                continue
        joined.append(row)
    return joined


def _counts(
    grid: Grid | None, approaches: Sequence[Approach], turns: dict[str, Turn], reading: Reading, sound: bool
) -> tuple[list[float], dict[str, np.ndarray]]:
    """Return the edges of the intervals, and each turn's flow in them."""
    flows = {label: np.array([turn.flow_vph]) for label, turn in turns.items()}
    if grid is None:
        if sound and approaches and not any(map(np.any, flows.values())) and not reading.faults:
            approaches[0].record.fault(
                "no approach has traffic. Add left_vph, through_vph and right_vph, or counts."
            )
        return [0.0, 3600.0], flows
    for approach in approaches:
        for column in (*FLOW_COLUMNS.values(), "peak_hour_factor"):
            if approach.record.cell(column):
                approach.record.reject(column, "the sheet has counts by time too. Give one or the other.")
    grid = _turns_only(grid, reading)
    table = SeriesTable(grid, schema.COUNTS, reading, Names(_TURN_LABELS.values()), None)
    times_s, profiles, rows = table.times_s, table.profiles(), grid.rows
    for fault in _count_faults(profiles, turns if sound else _TURN_LABELS.values()):
        table.report(fault)
    steps = np.diff(times_s)
    if len(times_s) == len(rows) and (not steps.size or np.ptp(steps) > 1e-6) and rows:
        row = rows[int(np.argmax(steps != steps[0])) + 1 if steps.size else 0]
        problem = "counts need two or more intervals, all of one length. Give each period a sheet of its own."
        reading.fault(grid.name, row.number, "", problem)
    if reading.faults or not steps.size:
        return [0.0, 3600.0], flows
    if missing := [label for label in turns if label not in profiles]:
        reading.notes.append(
            f"Warning: these turns have a lane but no counts, so no traffic: {', '.join(missing)}."
        )
    reading.notes.append(f"Counts are vehicles in the {steps[0] / 60:g} minutes from each row's time.")
    counts = {label: profiles.get(label, Profile([0], [0])).at(times_s, before=0) for label in turns}
    return [*times_s, times_s[-1] + steps[0]], {label: c * 3600 / steps[0] for label, c in counts.items()}


def _pedestrians(grid: Grid, span_s: float, reading: Reading) -> dict[str, float]:
    """Return those an hour, by the approach that their column names."""
    found: dict[str, float] = defaultdict(float)
    rows = [row for row in grid.rows if not any("total" in fold(cell) for cell in row.cells[:3])]
    for k, header in enumerate(grid.header.cells):
        if "ped" in fold(header) and not header.startswith("#") and "total" not in fold(header):
            way = next((way for name, way in WAY.items() if fold(header).startswith(name)), "")
            numbers = Numbers((row.at(k) for row in rows), grid.delimiter)
            for row in (row for row in rows if row.at(k)):
                try:
                    found[way] += min(
                        max(numbers.read(row.at(k)), 0.0) * 3600 / float(span_s), 1e5 / len(rows)
                    )
                except InputError as error:
                    reading.fault(grid.name, row.number, "", f"{header} is {shown(row.at(k))}; {error}")
    if any(found.values()):
        reading.notes.append(
            "The pedestrians under an approach's name are taken to cross that approach's leg."
        )
    return found


def _turns_only(grid: Grid, reading: Reading) -> Grid:
    """Return the counts under the turns' own labels, and without sums, which say nothing new."""
    if cycling := [cell for cell in grid.header.cells if re.search("bike|bicycle", fold(cell))]:
        reading.notes.append(f"Counts of bicycles are not used: {some(cycling)}.")
    header = [
        "#"
        if "total" in fold(cell) or _PEDESTRIAN_OR_BIKE.search(fold(cell))
        else _TURN_LABELS.get(fold(cell), cell)
        for cell in grid.header.cells
    ]
    rows = [row for row in grid.rows if not any("total" in fold(cell) for cell in row.cells[:3])]
    return replace(grid, header=Row(grid.header.number, header), rows=rows)


def _count_faults(profiles: Mapping[str, Profile], with_lanes: Container[str]) -> Iterator[Fault]:
    for label, profile in profiles.items():
        if label not in _TURN_LABELS.values():
            hint = suggest(label, set(_TURN_LABELS.values())) or " Name it as NBL, or start its name with #."
            yield Fault("counts", label, label, f"it is no turn.{hint}")
        elif label not in with_lanes and any(value > 0 for value in profile.values):
            yield Fault("counts", label, label, "no lane allows this turn. Add it to its approach's lanes.")
        for time_s, value in zip(profile.times_s, profile.values, strict=True):
            if rule := Range(0, 1e5).broken_by(value):
                yield Fault("counts", label, label, rule, "count", value, time_s)


def _assign_turns_to_stages(rows: Sequence[Record], turns: dict[str, Turn]) -> None:
    """Put each turn into the stages that name it."""
    for row in rows:
        for column in ("movements", "permitted"):
            for word in filter(None, re.split(r"[\s,;|/+]+", row.values.get(column, ""))):
                label = _TURN_LABELS.get(fold(word)) or WAY.get(fold(word)) or "?"
                named = [turn for turn in turns.values() if turn.label.startswith(label)]
                if not named:
                    row.reject(
                        column, f"{shown(word)} is none of {', '.join(turns)}, and no approach. Correct it."
                    )
                for turn in named:
                    (turn.protected if column == "movements" else turn.permitted).add(row.values["name"])
        if "green_s" not in row.values and any("green_s" in other.values for other in rows):
            row.reject("green_s", "other stages have one. Give every green, or none.")
    if any(row.faulty for row in rows) or rows[0].table.reading.broken:
        return
    for turn in turns.values():
        leader = turns.get(
            turn.label[:2] + {"U": driven_kind("L", turn.left_hand), "R": "T"}.get(turn.kind, "")
        )
        if not turn.greens and leader:
            turn.protected, turn.permitted = set(leader.protected), set(leader.permitted)
        if not turn.greens:
            rows[0].fault(f"no stage has {turn.label}. Add it to the movements of one.")
    beside = concurrent([_stage(row, 0.0) for row in rows])
    for one, other in combinations((turn for turn in turns.values() if turn.kind == "T"), 2):
        for row in rows:
            name = row.values["name"]
            if one.crosses(other) and name in one.greens and beside[name] & other.greens:
                row.fault(f"{one.label} and {other.label} cross, and are green together. Put them in turn.")


def _stage(row: Record, yellow_s: float) -> Stage:
    given = {name: value for name, value in row.values.items() if name not in ("movements", "permitted")}
    return replace(Stage("", green_s=0.0, yellow_s=yellow_s, all_red_s=_ALL_RED_S), **given)


def _signal(
    rows: Sequence[Record], approaches: Sequence[Approach], walking_ph: Mapping[str, float], reading: Reading
) -> Signal:
    turns = [turn for approach in approaches for turn in approach.turns]
    # A second to react, and braking at 3 m/s2.
    yellow_s = max(3.0, round(1 + max(approach["speed_kph"] for approach in approaches) / 3.6 / 6, 1))
    stages = [_stage(row, yellow_s) for row in rows] or default_stages(turns, yellow_s, _ALL_RED_S)
    signal = Signal(NODE, tuple(stages))
    if faults := [fault for fault in signal_faults(signal, 0, Graph(())) if fault.table == "stages"]:
        raise ScenarioError(*faults)
    if not rows:
        reading.notes.append(
            f"The sheet has no stages, so these are assumed: {', '.join(s.name for s in stages)}."
        )
    if not all("yellow_s" in row.values for row in rows) or not rows:
        reading.notes.append(
            f"A yellow that is not given is {yellow_s:g} s, and an all-red {_ALL_RED_S:g} s."
        )
    signal = replace(signal, crossings=sheet_crossings(approaches, stages, walking_ph, reading))
    if not (rows and "green_s" in rows[0].values):
        signal = with_greens(signal, turns)
        reading.notes.append(GUESSED_GREENS)
    else:
        reading.notes.append(COUNTED)
    return control_by_signal(signal, turns)


def _scenario(
    approaches: Sequence[Approach], edges_s: list[float], flows: dict[str, np.ndarray], signal: Signal
) -> Scenario:
    links, demand, shares, nodes = [], {}, {}, {NODE: (0.0, 0.0)}
    exits: dict[str, list[tuple[Approach, Turn]]] = defaultdict(list)

    def add(
        name: str, like: Approach, ends: tuple[str, str], leg: float, length_m: float, lanes: int
    ) -> None:
        far = ends[ends[0] == NODE]
        nodes[far] = round(length_m * np.cos(np.radians(leg))), round(length_m * np.sin(np.radians(leg)))
        link = Link(
            name, *ends, kind="street", length_m=length_m, lanes=lanes, free_speed_kph=like["speed_kph"]
        )
        links.append(replace(link, capacity_vphpl=like["saturation_vphpl"]))

    for approach in approaches:
        way, turns = approach.way, approach.turns
        lanes = len({lane for turn in turns if not turn.bay_m for lane in turn.lanes}) or 1
        add(way, approach, (f"{way} start", NODE), LEGS[way], approach["length_m"], lanes)
        street = approach.record.values.get("street", "")
        links[-1] = replace(links[-1], place=f"{street} {way}".strip(), street=street)
        counts = np.array([flows[turn.label] for turn in turns])
        demand[way] = Profile(edges_s[:-1], counts.sum(axis=0))
        counts[:, ~counts.any(axis=0)] = 1.0  # an interval without traffic needs shares too
        for turn, share in zip(turns, counts / counts.sum(axis=0), strict=True):
            shares[turn.move] = Profile(edges_s[:-1], share)
            exits[turn.move[1]].append((approach, turn))
    for name, feeders in exits.items():
        # Wide enough for all that can be green together, since the sheet says nothing of the way out.
        lanes = sum(len(turn.lanes) for _, turn in feeders)
        add(name, feeders[0][0], (NODE, f"{name} end"), feeders[0][1].legs[1], _EXIT_M, lanes)
    movements = [turn.movement() for approach in approaches for turn in approach.turns]
    return Scenario(
        links,
        demand,
        turn_shares=shares,
        movements=movements,
        signals=[signal],
        nodes=nodes,
        start=edges_s[0],
        end=edges_s[-1],
    )
