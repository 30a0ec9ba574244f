"""The folder of a calibrated road: a scenario for each day, a typical one, and where its stations stand."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from nodecontrol._files import PathLike, from_text_cell
from nodecontrol.errors import InputError
from nodecontrol.formats.folders import DAYS, TYPICAL, existing, is_calibrated, only_sheet
from nodecontrol.formats.numbers import Numbers
from nodecontrol.formats.rows import Row
from nodecontrol.formats.scenario_writer import scenario_tables
from nodecontrol.formats.scenarios import calibrated_tables, read_scenario
from nodecontrol.network.scenario import Scenario

STATIONS_FILE, ROAD_FILE = "stations.csv", "road.csv"

_KIND = "a folder that calibrate wrote"


class Road(NamedTuple):
    typical: Scenario
    positions_m: Mapping[str, float]  # by link: where it starts, or meets the mainline
    bases: Mapping[str, str]  # by link: what was measured of it
    links: Mapping[str, str]  # by station


def read_days(folder: PathLike) -> dict[str, Scenario]:
    """Return each day of a calibrated road, by its date. `read_scenario` gives its typical day."""
    tables = [file for file in calibrated_tables(_calibrated(folder)) if file.parent.name != TYPICAL]
    if not tables:
        raise InputError(f"{Path(folder, DAYS)} has no day. Calibrate the road again.")
    days = {}
    for day in dict.fromkeys(file.parent for file in tables):
        try:
            days[day.name] = read_scenario(day)
        except InputError as error:
            raise InputError(*(f"{DAYS}/{day.name}/{fault}" for fault in error.faults)) from None
    return days


def read_road(folder: PathLike) -> Road:
    folder = _calibrated(folder)
    typical = read_scenario(folder / TYPICAL)
    positions, links = (
        _column(folder / ROAD_FILE, "link", "position_m"),
        _column(folder / STATIONS_FILE, "station", "link"),
    )
    bases = _column(folder / ROAD_FILE, "link", "basis")
    if positions.keys() != typical.graph.link.keys() or not set(links.values()) <= positions.keys():
        raise InputError(f"{folder}: its tables no longer name the same links. Calibrate the road again.")
    try:
        numbers = Numbers(positions.values(), ",")
        return Road(typical, {name: numbers.read(cell) for name, cell in positions.items()}, bases, links)
    except InputError as error:
        raise InputError(f"{folder / ROAD_FILE}, column position_m: {error}") from None


def _column(path: Path, key: str, name: str) -> dict[str, str]:
    sheet = only_sheet(path, path.stem)
    header, *rows = sheet.rows(sheet.delimiter(lambda cells: key in cells)) or [Row(1, [])]
    if not {key, name} <= set(header.cells):
        raise InputError(f"{path} lacks the column {key} or {name}. Calibrate the road again.")
    return {
        from_text_cell(r.at(header.cells.index(key))): from_text_cell(r.at(header.cells.index(name)))
        for r in rows
    }


def _calibrated(folder: PathLike) -> Path:
    if not is_calibrated(folder := existing(folder, _KIND)):
        raise InputError(f"{folder} has no {DAYS}/ and {TYPICAL}/. Give {_KIND}.")
    return folder


def day_files(
    days: Mapping[str, Scenario], typical: Scenario, folder: Path, units: str
) -> dict[str, str | None]:
    """Return the tables by their paths in the folder, and None for those of an earlier calibration."""
    places = {f"{DAYS}/{name}": day for name, day in days.items()} | {TYPICAL: typical}
    files = {
        f"{place}/{name}": text
        for place, day in places.items()
        for name, text in scenario_tables(day, units).items()
    }
    earlier = (
        [file.relative_to(folder).as_posix() for file in calibrated_tables(folder)]
        if is_calibrated(folder)
        else []
    )
    return {**{name: None for name in earlier if name not in files}, **files}


def refuse_other_tables(folder: Path) -> None:
    """Raise where a calibration would replace what is not from one."""
    for name in () if is_calibrated(folder) else (STATIONS_FILE, ROAD_FILE, DAYS, TYPICAL):
        if os.path.lexists(folder / name):
            raise InputError(
                f"{folder / name} is not from a calibration, and would be replaced. Choose another folder."
            )
