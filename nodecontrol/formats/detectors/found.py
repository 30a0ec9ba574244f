"""What the files of one set of detectors have given so far."""

from dataclasses import dataclass, field

import pandas as pd

from nodecontrol.errors import InputError
from nodecontrol.formats.tables import Reading
from nodecontrol.network.detectors import Station

MAX_READINGS = 20_000_000
COMPASS = {"n": 1, "e": 1, "s": -1, "w": -1}  # California's postmiles rise to the north and the east


@dataclass
class Found:
    reading: Reading = field(default_factory=Reading)
    listed: dict[str, Station] = field(default_factory=dict)  # in the user's own table, which wins
    described: dict[str, Station] = field(default_factory=dict)  # in an agency's files
    aside: set[str] = field(default_factory=set)  # stations whose readings are not wanted
    frames: list[pd.DataFrame] = field(default_factory=list)
    miles: bool = True
    sign: int = 0  # 1 if traffic runs toward rising position, and 0 while that is not known

    @property
    def stations(self) -> dict[str, Station]:
        return {name: own for name, own in (self.described | self.listed).items() if name not in self.aside}

    def add(self, frame: pd.DataFrame) -> None:
        self.frames.append(frame)
        if sum(map(len, self.frames)) > MAX_READINGS:
            raise InputError(
                f"There are over {MAX_READINGS:,} readings, which is the limit. Give fewer days."
            )
