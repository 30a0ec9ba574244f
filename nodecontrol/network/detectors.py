"""A freeway's detector stations, and what they measured."""

import datetime as dt
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nodecontrol.network.clock import DAY_S

if TYPE_CHECKING:
    import pandas as pd

BIN_S = 300.0
BINS = int(DAY_S / BIN_S)
MILE_M = 1609.344
SLOW_KPH = 45 * MILE_M / 1000  # the usual line between a queue and free flow
OBSERVED = 0.75  # a reading of which less was observed counts as imputed
# At one position, an exit comes before the station and an entry after it.
STATION_KINDS = ("off_ramp", "mainline", "on_ramp")

Table = NDArray[np.float64]  # (days, intervals, stations), with NaN where nothing is known


class Station(NamedTuple):
    name: str
    kind: str
    position_m: float
    lanes: int | None = None
    length_m: float | None = None  # of a ramp


@dataclass(frozen=True, eq=False, repr=False)
class Detectors:
    """Readings in steps of 5 minutes, for all lanes together.

    Attributes:
        name: for reports.
        stations: in the direction of travel, each with ``name``, ``kind``, ``position_m`` and ``lanes``.
        days: those that have readings.
        notes: what the reader assumed or left out.
        files: those that were read.
    """

    name: str
    stations: tuple[Station, ...]
    days: tuple[dt.date, ...]
    notes: tuple[str, ...]
    files: tuple[Path, ...]
    _flow_vph: Table
    _speed_kph: Table
    _observed: Table  # the share of a reading that was measured, and not filled in
    _interval_s: float  # the longest of the readings as given
    _miles: bool  # the user's units

    def to_pandas(self) -> "pd.DataFrame":
        """Return ``flow_vph``, ``speed_kph`` and ``observed_pct`` by time and station."""
        import pandas as pd

        times = np.add.outer(np.array(self.days, "M8[s]"), (np.arange(BINS) * BIN_S).astype("m8[s]"))
        keys = times.ravel(), [station.name for station in self.stations]
        columns = {
            "flow_vph": self._flow_vph,
            "speed_kph": self._speed_kph,
            "observed_pct": 100 * self._observed,
        }
        index = pd.MultiIndex.from_product(keys, names=["time", "station"])
        table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
        return table.dropna(how="all", subset=["flow_vph", "speed_kph"])

    def __repr__(self) -> str:
        return f"<Detectors {self.name!r}: {len(self.stations)} stations, {len(self.days)} days>"

    def _of_kind(self, kind: str) -> NDArray[np.intp]:
        return np.flatnonzero([station.kind == kind for station in self.stations])

    def _ordered(self, sign: int) -> "Detectors":
        """Return the stations in the order of travel, toward rising position or, for -1, falling."""
        own = self.stations
        order = sorted(
            range(len(own)),
            key=lambda k: (sign * own[k].position_m, STATION_KINDS.index(own[k].kind), own[k].name),
        )
        return replace(
            self,
            stations=tuple(own[k] for k in order),
            _flow_vph=self._flow_vph[..., order],
            _speed_kph=self._speed_kph[..., order],
            _observed=self._observed[..., order],
        )


class Units(NamedTuple):
    """Positions and speeds as the user's own files give them."""

    miles: bool

    @property
    def metres(self) -> float:
        return MILE_M if self.miles else 1000.0

    @property
    def length(self) -> str:
        return "mi" if self.miles else "km"

    @property
    def speed(self) -> str:
        return "mph" if self.miles else "km/h"

    def place(self, position_m: float) -> str:
        return f"{'mile' if self.miles else 'km'} {position_m / self.metres:.2f}"

    def pace(self, speed_kph: float, digits: int = 0) -> str:
        return f"{speed_kph * 1000 / self.metres:.{digits}f} {self.speed}"
