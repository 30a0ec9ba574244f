"""Turn a scenario into tables that read back as exactly the same scenario."""

from collections.abc import Iterator
from typing import Any

from nodecontrol.errors import InputError
from nodecontrol.formats import schema
from nodecontrol.formats.names import name_cell
from nodecontrol.formats.numbers import number_text
from nodecontrol.formats.series import series_text
from nodecontrol.formats.sheets import csv_text
from nodecontrol.formats.tables import records_text
from nodecontrol.formats.times import is_next_day, time_text
from nodecontrol.network.clock import DAY_S, seconds
from nodecontrol.network.profile import change_times
from nodecontrol.network.scenario import DEFAULT_CLASSES, Scenario


def scenario_tables(scenario: Scenario, units: str) -> dict[str, str]:
    """Return the text of each file. A table with nothing to say is left out."""
    if units not in ("metric", "us"):
        raise InputError(f"units is {units!r}; it must be 'metric' or 'us'.")
    files = {"settings.csv": _settings(scenario)}
    for table, rows in _records(scenario):
        if rows:
            files[f"{table.name}.csv"] = records_text(table, rows, units)
    for series in schema.SCENARIO_SERIES:
        if profiles := getattr(scenario, series.name):
            files[f"{series.name}.csv"] = series_text(series, profiles, (scenario.start, scenario.end))
    return files


def _settings(scenario: Scenario) -> str:
    times = change_times(scenario.demand_vph)
    in_doubt = bool(times.size and scenario.end <= times[0] and scenario.start < DAY_S)
    values = (
        str(schema.FORMAT_VERSION),
        name_cell(scenario.name) if scenario.name else "",
        time_text(scenario.start, first_day=in_doubt),
        time_text(scenario.end),
        "" if scenario.step_s is None else number_text(scenario.step_s),
    )
    return csv_text([("setting", "value"), *zip(schema.SETTING_NAMES, values, strict=True)])


def _records(scenario: Scenario) -> Iterator[tuple[schema.Records, list[dict[str, Any]]]]:
    for table in (schema.LINKS, schema.MOVEMENTS, schema.RESTRICTIONS):
        yield table, [vars(item) for item in getattr(scenario, table.name)]
    starts = [
        None if signal.start is None else time_text(seconds(signal.start)) for signal in scenario.signals
    ]
    yield (
        schema.SIGNALS,
        [vars(own) | {"start": start} for own, start in zip(scenario.signals, starts, strict=True)],
    )
    if scenario.classes != DEFAULT_CLASSES:
        yield schema.CLASSES, [vars(item) for item in scenario.classes]
    yield schema.NODES, [{"name": node, "x_m": x, "y_m": y} for node, (x, y) in scenario.nodes.items()]
    yield schema.NOTES, [{"note": note} for note in scenario.notes]
    stages = [vars(stage) | {"signal": signal.name} for signal in scenario.signals for stage in signal.stages]
    yield schema.STAGES, stages
    yield schema.CROSSINGS, [vars(c) | {"signal": s.name} for s in scenario.signals for c in s.crossings]
    weights = [
        vars(resource) | {"from_link": source, "to_link": target, "weight": weight}
        for resource in scenario.resources
        for (source, target), weight in resource.weights.items()
    ]
    yield schema.RESOURCES, weights
    incidents = []
    for incident in scenario.incidents:
        start_s, end_s = seconds(incident.start), seconds(incident.end)
        first_day = is_next_day(start_s, end_s, (scenario.start, scenario.end))
        times = {
            "start": time_text(start_s, first_day=first_day),
            "end": time_text(end_s, first_day=first_day),
        }
        incidents.append(vars(incident) | times)
    yield schema.INCIDENTS, incidents
