"""The sections and records of a UTDF file, with the place of every value."""

import re
from collections import defaultdict
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple, TypeVar

from nodecontrol.errors import InputError
from nodecontrol.formats.names import fold, shown
from nodecontrol.formats.numbers import FOOT_M, MILE_KM, ONE, Numbers
from nodecontrol.formats.rows import Row, Stored
from nodecontrol.formats.sheets import Sheet
from nodecontrol.formats.tables import Reading
from nodecontrol.network.rules import Range

MAX_NODES = 20_000
LISTED = 20  # the nodes or links that a note names

_Default = TypeVar("_Default", float, None)
_FREE_TEXT = ("", "name")  # the rows of nodes and of street names, which may hold a bare comma
_record_key = lru_cache(maxsize=1024)(fold)  # the same few records are named on every row
_SECTION = re.compile(r"\[ *([A-Za-z ]+)\]")
_KNOWN_SECTION = re.compile(r"\[ *(?:network|nodes|links|lanes|timeplans|phases) *\]", re.IGNORECASE)


def is_utdf(sheet: Sheet) -> bool:
    if sheet.stored is None:
        return (
            bool(_KNOWN_SECTION.search(sheet.text[:20_000])) and "recordname" in sheet.text[:200_000].lower()
        )
    return any(_KNOWN_SECTION.fullmatch(cell) for row in sheet.stored[:50] for cell in row.cells[:3])


class Line(NamedTuple):
    """One record of one node."""

    name: str
    node: str
    row: Row
    columns: dict[str, int]

    def cell(self, column: str) -> str:
        return self.row.at(self.columns[column]) if column in self.columns else ""


class Section:
    """Values by record, node and column. Where a section is repeated, the later one holds."""

    def __init__(self, file: "UtdfFile") -> None:
        self.file = file
        self.lines: dict[tuple[str, str], list[Line]] = defaultdict(list)
        self.nodes: dict[str, None] = {}

    def copies(self, record: str, node: str) -> list[Line]:
        return self.lines.get((_record_key(record), node), [])

    def line(self, record: str, node: str) -> Line | None:
        found = self.copies(record, node)
        return found[-1] if found else None

    def text(self, record: str, node: str, column: str = "DATA") -> str:
        line = self.line(record, node)
        return line.cell(column) if line else ""

    def filled(self, record: str, node: str) -> list[str]:
        """Return the columns in which this record has a value."""
        line = self.line(record, node)
        return [c for c in line.columns if c not in ("RECORDNAME", "INTID") and line.cell(c)] if line else []

    def number(
        self,
        record: str,
        node: str,
        column: str,
        low: float,
        high: float,
        default: _Default,
        unit: Decimal = ONE,
    ) -> float | _Default:
        """Return a value times ``unit``, or the default where it is empty or has a fault."""
        cell = self.text(record, node, column)
        if not cell:
            return default
        try:
            # A star marks a value that the user has overridden.
            cell = cell if isinstance(cell, Stored) else cell.removeprefix("*")
            rule = Range(low, high).broken_by(value := self.file.numbers.read(cell))
        except InputError as error:
            rule = str(error)
        if rule:
            self.reject(record, node, column, rule)
            return default
        return value if unit is ONE else round(value * float(unit), 9)

    def code(self, record: str, node: str, column: str, low: int, high: int, default: int = 0) -> int:
        value = self.number(record, node, column, low, high, float(default))
        if not value.is_integer():
            self.reject(record, node, column, "it must be a whole number. Correct it.")
            return default
        return int(value)

    def reject(self, record: str, node: str, column: str, rule: str) -> None:
        line = self.line(record, node)
        what = " ".join(part for part in (column if column != "DATA" else "", record) if part)
        problem = f"{what} is {shown(self.text(record, node, column))}; {rule}"
        self.file.reading.fault(
            self.file.name, line.row.number if line else 0, f"node {node}" * bool(node), problem
        )


def node_id(cell: str) -> str:
    return str(cell).removesuffix(".0")


class UtdfFile:
    def __init__(self, sheet: Sheet) -> None:
        self.name, self.reading = sheet.name, Reading()
        self.reading.notes += sheet.notes
        self.delimiter = sheet.delimiter(
            lambda cells: len(cells) > 1 and "recordname" in map(fold, cells[:3])
        )
        rows = sheet.rows(self.delimiter)
        names = ("network", "nodes", "links", "lanes", "timeplans", "phases")
        self._sections = {name: Section(self) for name in names}
        self.network, self.nodes, self.links, self.lanes, self.timeplans, self.phases = (
            self._sections.values()
        )
        self._fill_sections(rows)
        self._check()
        self.numbers = Numbers((cell for row in rows for cell in row.cells), self.delimiter)
        metric = self.network.code("Metric", "", "DATA", 0, 1)
        self.length_unit, self.speed_unit = (ONE, ONE) if metric else (FOOT_M, MILE_KM)

    def _fill_sections(self, rows: list[Row]) -> None:
        section, columns, seen = None, dict[str, int](), set[tuple[str, str]]()
        for row in rows:
            first = next(cell for cell in row.cells if cell)
            if found := _SECTION.fullmatch(first):
                section, columns, seen = self._sections.get(fold(found[1])), {}, set()
                if section is None:
                    self.reading.notes.append(f"Section {first} was not read.")
            elif section is None:
                continue
            elif not columns:
                if fold(first) in ("recordname", "intid"):
                    columns = {fold(cell).upper(): k for k, cell in enumerate(row.cells) if cell}
            else:
                blank = Line("", "", row, columns)
                line = blank._replace(name=blank.cell("RECORDNAME"), node=node_id(blank.cell("INTID")))
                key = (_record_key(line.name), line.node)
                if section is not self.network and not line.node:
                    self.reading.fault(
                        self.name, row.number, "", "it has no INTID. Give its node, or remove it."
                    )
                elif key in seen:
                    problem = f"{line.name or 'this node'} is there twice. Remove one."
                    self.reading.fault(self.name, row.number, f"node {line.node}" * bool(line.node), problem)
                elif len(row.cells) > max(columns.values()) + 1 and key[0] not in _FREE_TEXT:
                    problem = "it has more values than its section has columns. Remove the stray cell."
                    self.reading.fault(self.name, row.number, f"node {line.node}" * bool(line.node), problem)
                else:
                    seen.add(key)
                    section.lines[key].append(line)
                    section.nodes[line.node] = None
                    if len(section.nodes) > MAX_NODES:
                        raise InputError(f"{self.name}: it has over {MAX_NODES:,} nodes, which is the limit.")

    def _check(self) -> None:
        if (version := self.network.text("UTDFVERSION", "")) and node_id(version) != "8":
            raise InputError(
                f"{self.name}: UTDFVERSION is {shown(version)}, and only version 8 is read. "
                "Export the network as combined UTDF from Synchro 8 or later."
            )
        for name in ("network", "nodes", "links", "lanes"):
            if not self._sections[name].lines:
                raise InputError(
                    f"{self.name}: it has no [{name.title()}] section with data. "
                    "Export it again, as combined UTDF."
                )
        if not self.network.text("Metric", ""):
            self.reading.fault(
                self.name, 0, "", "[Network] has no Metric record. Add Metric,0 for feet or Metric,1."
            )
        for section in (self.links, self.lanes, self.timeplans, self.phases):
            for (_, node), lines in section.lines.items():
                if node not in self.nodes.nodes and section.nodes.pop(node, 0) is None:
                    problem = "[Nodes] has no such node. Add it there, or correct the INTID."
                    self.reading.fault(self.name, lines[0].row.number, f"node {node}", problem)
        self.reading.finish()

    def note(self, text: str) -> None:
        self.reading.notes.append(text)

    def warn(self, node: str, text: str) -> None:
        self.note(f"Warning: node {node}: {text}")
