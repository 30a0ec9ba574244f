"""A row of text cells, as both a CSV file and a workbook give it."""

from collections.abc import Iterable
from typing import NamedTuple

_PADDING = " \t\r\n\xa0\u202f\u2009\u3000\u200b\ufeff\x1a\0"


class Stored(str):
    """A number that a workbook stores as one, so that its decimal mark is not in doubt."""


class Row(NamedTuple):
    number: int  # as a spreadsheet shows it
    cells: list[str]  # trimmed, and without empty ones at the end

    def at(self, position: int) -> str:
        return self.cells[position] if position < len(self.cells) else ""


def trimmed(cells: Iterable[str]) -> list[str]:
    kept = [cell if isinstance(cell, Stored) else cell.strip(_PADDING) for cell in cells]
    while kept and not kept[-1]:
        kept.pop()
    return kept
