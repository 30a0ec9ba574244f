"""Make a scenario from its tables, and trace each of its faults back to a cell."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from nodecontrol.errors import InputError, suggest
from nodecontrol.formats import schema
from nodecontrol.formats.folders import check_version
from nodecontrol.formats.names import Names, fold, read_name, shown
from nodecontrol.formats.numbers import Numbers
from nodecontrol.formats.series import SeriesTable, read_series
from nodecontrol.formats.sheets import Sheet
from nodecontrol.formats.tables import Reading, Record, read_records, shared_value, usable
from nodecontrol.formats.times import Moment, Window, following, is_next_day
from nodecontrol.network.clock import DAY_S, clock
from nodecontrol.network.parts import KINDS, Incident, SharedResource
from nodecontrol.network.rules import Fault, ScenarioError
from nodecontrol.network.scenario import DEFAULT_CLASSES, Scenario
from nodecontrol.network.signal import CHOICES, Crossing, Signal, Stage

_SETTINGS = {fold(name): name for name in schema.SETTING_NAMES} | {"step": "step_s"}
_KINDS = {fold(kind): kind for kind in KINDS}


class ScenarioReader:
    def __init__(self, sheets: Mapping[str, Sheet], reading: Reading) -> None:
        self.sheets, self.reading = sheets, reading
        self.settings: dict[str, Record] = {}
        self.series: dict[str, SeriesTable] = {}
        self.origin: dict[tuple[str, Any], list[Record]] = {}  # by the table and key of a Fault
        self._read_settings()

    def read(self, name: str) -> Scenario:
        parts: dict[str, Any] = {"links": self._links(), "classes": self._items(schema.CLASSES)}
        self.reading.links = Names(link.name for link in parts["links"])
        classes = Names(item.name for item in parts["classes"] or DEFAULT_CLASSES)
        for kind in schema.SCENARIO_SERIES:
            if table := read_series(
                self.sheets.get(kind.name), kind, self.reading, self.reading.links, classes
            ):
                self.series[kind.name] = table
            if kind is schema.DEMAND:
                self.reading.calendar.anchor()
        window = self._window()
        for table in self.series.values():
            table.align(window)
            parts[table.schema.name] = table.profiles()
        notes = [record.values["note"] for record in self._records(schema.NOTES)]
        parts |= {
            "movements": self._items(schema.MOVEMENTS),
            "restrictions": self._items(schema.RESTRICTIONS),
            "resources": list(self._resources()),
            "incidents": list(self._incidents(window)),
            "signals": list(self._signals()),
            "nodes": self._nodes(),
            "step_s": self._step(),
            "name": read_name(self.settings["name"].cell("value")) if "name" in self.settings else name,
        }
        notes += [note for note in self.reading.notes if note not in notes]
        try:
            scenario = Scenario(
                **parts, start=window[0], end=window[1], notes=notes, units=self.reading.units
            )
        except ScenarioError as error:
            for fault in self._first_causes(error.located):
                self._report(fault)
            self.reading.finish()
            raise
        self.reading.finish()
        return scenario

    def _records(self, table: schema.Records) -> list[Record]:
        return usable(read_records(self.sheets.get(table.name), table, self.reading), self.reading)

    def _items(self, table: schema.Records, records: list[Record] | None = None) -> list[Any]:
        records = self._records(table) if records is None else records
        self.origin |= {(table.name, k): [record] for k, record in enumerate(records)}
        return [table.item(**record.values) for record in records]

    def _read_settings(self) -> None:
        for record in self._records(schema.SETTINGS):
            name = _SETTINGS.get(fold(record.label))
            if name is None:
                hint = suggest(record.label, schema.SETTING_NAMES)
                record.fault(
                    f"there is no such setting.{hint or ' Use ' + ', '.join(schema.SETTING_NAMES) + '.'}"
                )
            elif name in self.settings:
                record.fault("this setting is there twice. Remove one.")
            else:
                self.settings[name] = record
        if version := self.settings.get("format_version"):
            check_version(version.cell("value"), f"{version.table.grid.name}, row {version.row.number}")

    def _links(self) -> list[Any]:
        records = self._records(schema.LINKS)
        for record in records:
            if (kind := record.values.get("kind")) is not None and fold(kind) in _KINDS:
                record.values["kind"] = _KINDS[fold(kind)]
        return self._items(schema.LINKS, records)

    def _moment(self, name: str) -> Moment | None:
        if (record := self.settings.get(name)) and record.cell("value"):
            try:
                return self.reading.calendar.read(record.cell("value"))
            except InputError as error:
                record.reject("value", str(error))
        return None

    def _window(self) -> Window:
        """The rows of the demand set the default, even those that change nothing."""
        demand = self.series.get(schema.DEMAND.name)
        times = demand.times_s if demand and demand.times_s else [0.0]
        last_s = 2 * times[-1] - times[-2] if len(times) > 1 else 0.0
        start, end = self._moment("start"), self._moment("end")
        start_s = start.seconds if start else times[0]
        # Within a demand that passes midnight, a window that would miss it means the next day.
        early = start and not start.fixed and start_s < times[0] and start_s + DAY_S < last_s
        if early and not (end and end.seconds > times[0]):
            start_s += DAY_S
        if end is None:
            return start_s, last_s if last_s > start_s else start_s + 3600
        end_s = following(end, start_s) or DAY_S
        if end_s != end.seconds and start_s <= times[-1] < DAY_S < end_s and times[0] < end.seconds:
            self.reading.notes.append(
                f"Warning: the run passes midnight, and the demand's last row, at {clock(times[-1])}, "
                "holds from then on. Its rows for the early hours are those of the first day."
            )
        return start_s, end_s

    def _step(self) -> float | None:
        if (record := self.settings.get("step_s")) and (cell := record.cell("value")):
            try:
                return Numbers([cell], record.table.grid.delimiter).read(cell)
            except InputError as error:
                record.reject("value", str(error))
        return None

    def _incidents(self, window: Window) -> Iterator[Incident]:
        for k, record in enumerate(self._records(schema.INCIDENTS)):
            self.origin["incidents", k] = [record]
            start, end = record.values["start"], record.values["end"]
            start_s, end_s = start.seconds, following(end, start.seconds) or DAY_S
            if not start.fixed and is_next_day(start_s, end_s, window):
                start_s, end_s = start_s + DAY_S, end_s + DAY_S
            yield Incident(record.values["link"], start_s, end_s, record.values["capacity_share"])

    def _resources(self) -> Iterator[SharedResource]:
        grouped = defaultdict(list)
        for record in self._records(schema.RESOURCES):
            grouped[record.values["name"]].append(record)
        for k, (name, records) in enumerate(grouped.items()):
            self.origin["resources", k] = records
            weights: dict[Any, float] = {}
            for record in records:
                if (move := (record.values["from_link"], record.values["to_link"])) in weights:
                    record.fault("this movement is listed twice. Remove one.")
                weights.setdefault(move, record.values["weight"])
            if (budget := shared_value(records, "budget_per_h")) is None:
                records[0].reject("budget_per_h", "one row of each resource needs it. Fill it in.")
            yield SharedResource(name, weights, math.nan if budget is None else budget)

    def _signals(self) -> Iterator[Signal]:
        listed = self._records(schema.SIGNALS)
        known = [record.values["name"] for record in listed]
        names, stages = Names(known), defaultdict(list)
        for record in self._records(schema.STAGES):
            name = names.find(record.values.pop("signal"))
            if listed and name not in names and "signals" not in self.reading.broken:
                hint = suggest(name, [names.nearest(name)] if names.nearest(name) in names else [])
                record.reject("signal", f"there is no such signal.{hint or ' Add it to the signals.'}")
                self.reading.broken.add("stages")
            else:
                stages[name].append(record)
        signals = [(record.values, record) for record in listed]
        signals += [({"name": name}, own[0]) for name, own in stages.items() if name not in names]
        names, crossings = Names(values["name"] for values, _ in signals), defaultdict(list)
        for record in self._records(schema.CROSSINGS):
            if (name := names.find(record.values.pop("signal"))) in names:
                crossings[name].append(record)
            elif self.reading.broken.isdisjoint(("signals", "stages")):
                record.reject("signal", "there is no such signal. Correct it.")
        for k, (values, record) in enumerate(signals):
            own, crossed = stages[values["name"]], crossings[values["name"]]
            self.origin["signals", k] = [record]
            for table, rows in (("stages", own), ("crossings", crossed)):
                self.origin |= {(table, (k, s)): [row] for s, row in enumerate(rows)}
            if any(stage.faulty & {"ring", "barrier"} for stage in own):
                self.reading.broken.add("stages")
            if start := values.get("start"):
                values = values | {"start": start.seconds}
            yield Signal(
                **_chosen(values),
                stages=tuple(Stage(**_chosen(row.values)) for row in own),
                crossings=tuple(Crossing(**_chosen(row.values)) for row in crossed),
            )

    def _nodes(self) -> dict[str, tuple[float, float]]:
        nodes: dict[str, tuple[float, float]] = {}
        for record in self._records(schema.NODES):
            if record.values["name"] in nodes:
                record.fault("this node is listed twice. Remove one.")
            elif not record.faulty:
                nodes[record.values["name"]] = record.values["x_m"], record.values["y_m"]
        return nodes

    def _first_causes(self, faults: Sequence[Fault]) -> Iterator[Fault]:
        """Leave out the faults that only follow from another."""
        broken, links = self.reading.broken, self.reading.links
        if "links" in broken or any(f.table == "links" and "used twice" in f.problem for f in faults):
            # Without a sound list of links, only what is wrong within a row can be trusted.
            yield from (f for f in faults if f.field or "twice" in f.problem)
            return
        # A misspelt header leaves the link that it meant without its demand or shares.
        meant: dict[bool, set[str]] = {True: set(), False: set()}
        for fault in faults:
            if fault.table in self.series and fault.time_s is None:
                link = fault.key if isinstance(fault.key, str) else fault.key[0]
                meant[fault.table == schema.DEMAND.name].add(links.nearest(link))
        cut = any("dangles" in f.problem and f.label not in meant[True] for f in faults)
        kinds = any(fault.field == "kind" for fault in faults) or any(
            "kind" in records[0].faulty for records in self.origin.values()
        )
        shares_lost = kinds or bool(broken & {"turn_shares", "exit_fractions"})
        for fault in faults:
            follows = {
                "it has no demand": "demand_vph" in broken or fault.label in meant[True],
                "how its traffic divides": shares_lost or fault.label in meant[False],
                "the shares of": shares_lost or fault.label in meant[False],
                "is the road that goes on": cut or kinds,
                "a turn bay but no lanes": any(
                    r.faulty for r in self.origin.get((fault.table, fault.key), ())
                ),
                "there is no class": "classes" in broken,
                "the shares sum to": "classes" in broken,
            }
            if fault.table == "signals" and not fault.field and "stages" in broken:
                continue
            if not any(excused and words in fault.problem for words, excused in follows.items()):
                yield fault

    def _report(self, fault: Fault) -> None:
        if fault.table in self.series:
            self.series[fault.table].report(fault)
        elif records := self.origin.get((fault.table, fault.key)):
            if fault.value == fault.value:  # NaN stands for a fault that is reported already
                holders = [r for r in records if fault.field and r.values.get(fault.field) == fault.value]
                (holders or records)[0].report(fault)
        elif record := self.settings.get(fault.table):
            value = f"value is {shown(record.cell('value'))}; " * bool(fault.field)
            record.fault(value + fault.problem)
        else:
            sheet = self.sheets.get(fault.table) or self.sheets.get(schema.DEMAND.name)
            self.reading.fault(sheet.name if sheet else fault.table, 0, "", fault.problem)


def _chosen(values: dict[str, Any]) -> dict[str, Any]:
    return values | {name: values[name].lower() for name in CHOICES if name in values}
