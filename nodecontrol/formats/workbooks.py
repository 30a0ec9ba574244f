"""Read the sheets of an xlsx workbook as rows of text."""

import datetime as dt
import io
import re
import warnings
import zipfile
from decimal import Decimal
from typing import Any

from nodecontrol.errors import InputError
from nodecontrol.formats.rows import Row, Stored, trimmed
from nodecontrol.network.clock import clock

MAX_UNPACKED_BYTES = 50_000_000
MAX_WORKBOOK_CELLS = 3_000_000
MAX_PARTS = 2000

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_LITERALS = re.compile(r'"[^"]*"|\\.|_.')  # text that a number format only shows
_DAY_ZERO = dt.datetime(1899, 12, 31)


def workbook_rows(data: bytes, name: str) -> list[tuple[str, str, list[Row]]]:
    """Return each sheet that holds something: its place in messages, its title and its rows."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
            return _sheets(data, name, _has_formulas(data, name))
    except InputError:
        raise
    except Exception as error:  # a damaged file fails anywhere in the zip and XML libraries
        raise InputError(
            f"{name}: it is not an xlsx workbook, or it is damaged. Save it again as xlsx or as CSV."
        ) from error


def _has_formulas(data: bytes, name: str) -> bool:
    """Look through the archive, and refuse one that would swell in memory."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
        if len(parts) > MAX_PARTS or sum(part.file_size for part in parts) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{name}: it unpacks to over {MAX_UNPACKED_BYTES / 1e6:.0f} MB or {MAX_PARTS:,} parts, "
                "which is the limit. Save its tables as CSV."
            )
        found = False
        for part in parts:
            with archive.open(part) as stream:
                content = stream.read(part.file_size).replace(b"\0", b"")
            if b"<!ENTITY" in content:
                raise InputError(f"{name}: it declares XML entities, as no spreadsheet does. Save it again.")
            found = found or bool(_FORMULA.search(content))
    return found


def _sheets(data: bytes, name: str, formulas: bool) -> list[tuple[str, str, list[Row]]]:
    from openpyxl import load_workbook

    books = [
        load_workbook(io.BytesIO(data), read_only=True, data_only=v) for v in (True, False)[: 1 + formulas]
    ]
    sheets, count = [], 0
    for views in zip(*(book.worksheets for book in books), strict=True):
        place, rows = f"{name}, sheet {views[0].title}", []
        for view in views:
            view.reset_dimensions()  # the stated size is often wrong
        for number, (cells, *typed) in enumerate(zip(*(view.iter_rows() for view in views), strict=True), 1):
            if (count := count + 1 + len(cells)) > MAX_WORKBOOK_CELLS:
                raise InputError(
                    f"{name}: it has over {MAX_WORKBOOK_CELLS:,} cells, which is the limit. "
                    "Save its tables as CSV."
                )
            for cell, source in zip(cells, typed[0] if typed else (), strict=False):
                if source.data_type == "f" and cell.value is None and cell.data_type == "n":
                    raise InputError(
                        f"{place}, row {number}: the formula in {source.coordinate} has no saved result. "
                        "Open the workbook in a spreadsheet, and save it."
                    )
            if kept := trimmed(map(_text, cells)):
                rows.append(Row(number, kept))
        if rows:
            sheets.append((place, views[0].title, rows))
    return sheets


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, dt.time):
        value = dt.datetime.combine(_DAY_ZERO, value)
    if isinstance(value, dt.datetime) and value.year <= 1900:  # a time past 24:00
        value -= _DAY_ZERO
    # Times are stored as fractions of a day, so a filled-down column drifts by milliseconds.
    if isinstance(value, dt.timedelta):
        return clock(round(value.total_seconds(), 1))
    if isinstance(value, dt.datetime):
        return (value + dt.timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    style = cell.number_format or ""
    if "%" in _LITERALS.sub("", style):  # 5% is stored as 0.05, even under a header that says %
        return Stored(f"{Decimal(repr(value)).scaleb(2):f}%")
    if float(value).is_integer() and abs(value) < 1e15:
        return Stored(str(int(value)).zfill(len(style) if set(style) == {"0"} else 0))
    return Stored(repr(value))
