"""How well the simulated days agree with the readings, also by the FHWA's criteria.

Those are from its Traffic Analysis Toolbox, Volume III: the targets of 2004 (table 4), and the four
criteria of the 2019 update (chapter 5).
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nodecontrol._compiled import Floats
from nodecontrol.design.calibration.corridor import Corridor
from nodecontrol.design.calibration.sample import Sample, bridged, of_known
from nodecontrol.design.network.outputs import measured_outputs
from nodecontrol.engine.result import SimulationResult
from nodecontrol.network.detectors import BIN_S, SLOW_KPH, Table

_QUEUED = 0.005  # with a smaller share of slow readings, there is no queue to speak of
_MOST_CASES = 0.85


class Criterion(NamedTuple):
    source: str
    criterion: str
    result: str
    met: bool


def geh(simulated_vph: Floats, counted_vph: Floats) -> Floats:
    return np.sqrt(2 * (simulated_vph - counted_vph) ** 2 / np.maximum(simulated_vph + counted_vph, 1e-9))


class Agreement:
    """``speed_kph`` and ``flow_vph`` are simulated, by station. The other tables are by link."""

    def __init__(self, sample: Sample, corridor: Corridor, results: Sequence[SimulationResult]) -> None:
        self.sample, self.corridor, self.main = sample, corridor, sample.of_kind("mainline")
        outputs = [measured_outputs(result) for result in results]
        distance, time, leaving, self.delay_veh_h = (
            np.array([own[name] for own in outputs])
            for name in ("distance_veh_km", "total_time_veh_h", "flow_vph", "delay_veh_h")
        )
        links = results[0].scenario.links
        free = np.broadcast_to([link.diagram.free_speed * 3.6 for link in links], time.shape)
        self.link_speed_kph = np.divide(distance, time, out=free.copy(), where=time > 1e-9)
        self.link_flow_vph = distance * 3600 / BIN_S / [link.length_m / 1000 for link in links]
        self.speed_kph, self.flow_vph = self.link_speed_kph[..., corridor.at], leaving[..., corridor.at]
        self.flow_vph[..., self.main] = self.link_flow_vph[..., corridor.at[self.main]]

    @cached_property
    def speed_error_kph(self) -> float:
        return float(np.nanmean(abs(self.speed_kph - self.sample.speed_kph)[..., self.main]))

    @cached_property
    def other_days_error_kph(self) -> float:
        """The error where each day is predicted by the mean of the others; NaN for one day."""
        speed = self.sample.speed_kph[..., self.main]
        count = np.isfinite(speed).sum(axis=0) - 1.0
        others = (np.nansum(speed, axis=0) - speed) / np.where(count > 0, count, np.nan)
        return float(of_known(np.nanmean, abs(others - speed)))

    @cached_property
    def flow_error(self) -> float:
        counted = self.sample.flow_vph[..., self.main]
        return float(np.nansum(abs(self.flow_vph[..., self.main] - counted)) / max(np.nansum(counted), 1.0))

    @cached_property
    def has_queues(self) -> bool:
        speed = self.sample.speed_kph[..., self.main]
        return bool((speed < SLOW_KPH).sum() > max(_QUEUED * np.isfinite(speed).sum(), 3))

    @cached_property
    def queue_overlap(self) -> float:
        """The readings that are slow in both, over those that are slow in either; NaN without queues."""
        measured = self.sample.speed_kph[..., self.main]
        slow, simulated = (
            measured < SLOW_KPH,
            (self.speed_kph[..., self.main] < SLOW_KPH) & np.isfinite(measured),
        )
        return float((slow & simulated).sum() / (slow | simulated).sum()) if self.has_queues else np.nan

    @cached_property
    def ramp_error(self) -> float:
        """The median error of a counted ramp's total on one day; NaN without any."""
        counted, simulated = (
            np.nansum(np.delete(own, self.main, axis=2), axis=1) for own in self._paired_flows
        )
        return float(of_known(np.nanmedian, abs(simulated[counted > 0] / counted[counted > 0] - 1)))

    @cached_property
    def hourly_vph(self) -> tuple[Table, Table]:
        """Counted and simulated, by day, hour and station."""
        size = min(round(3600 / BIN_S), len(self.sample.times_s))
        counted, simulated = (_means(table, size) for table in self._paired_flows)
        return counted, simulated

    @cached_property
    def travel_min(self) -> tuple[Floats, Floats]:
        """Measured and simulated: the time from end to end, at the speeds of each interval."""
        sample, x_m = self.sample, self.sample.x_m[self.main]
        shares_km = np.diff([x_m[0], *(x_m[1:] + x_m[:-1]) / 2, x_m[-1]]) / 1000
        measured, simulated = (
            60
            / np.maximum(bridged(sample.along(np.where(np.isnan(sample.speed_kph), np.nan, own), x_m)), 3.0)
            @ shares_km
            for own in (sample.speed_kph, self.speed_kph)
        )
        return measured, simulated

    def criteria(self, station: int) -> list[Criterion]:
        """``station`` is the one whose flow stands for the bottleneck's."""
        flows = [_means(bridged(table)[..., station], 3) for table in self._paired_flows]
        times = [_means(table, 3) for table in self.travel_min]
        name = self.sample.stations[station].name
        return [
            *self._targets(*times),
            *_envelopes({"travel time": times, f"flow at {name}": flows}, self.sample),
        ]

    @cached_property
    def _paired_flows(self) -> tuple[Table, Table]:
        return self.sample.flow_vph, np.where(np.isnan(self.sample.flow_vph), np.nan, self.flow_vph)

    def _targets(self, measured_min: Floats, simulated_min: Floats) -> Iterator[Criterion]:
        known = np.isfinite(self.hourly_vph[0])
        counted, simulated = (table[known] for table in self.hourly_vph)
        allowed = np.where(counted < 700, 100, np.where(counted > 2700, 400, 0.15 * counted))
        for text, passed in (
            ("Hourly flows have a GEH under 5", geh(simulated, counted) < 5),
            (
                "Hourly flows are within 100 veh/h, 15% or 400 veh/h, by their size",
                abs(simulated - counted) <= allowed,
            ),
            (
                "Travel times are within 15% or 1 minute",
                abs(simulated_min - measured_min) <= np.maximum(0.15 * measured_min, 1),
            ),
        ):
            yield Criterion(
                "FHWA 2004",
                f"{text}, in over 85% of cases",
                f"{passed.mean():.1%}",
                passed.mean() > _MOST_CASES,
            )
        total = simulated.sum() / max(counted.sum(), 1.0) - 1
        yield Criterion("FHWA 2004", "The sum of all flows is within 5%", f"{total:+.1%}", abs(total) <= 0.05)
        hours = known.shape[0] * known.shape[1]
        whole = float(geh(simulated.sum() / hours, counted.sum() / hours))
        yield Criterion(
            "FHWA 2004", "The hourly sum of all flows has a GEH under 4", f"{whole:.1f}", whole < 4
        )


def _envelopes(measures: dict[str, list[Floats]], sample: Sample) -> Iterator[Criterion]:
    """The bands are the spread of the days about the representative one, so they need at least three."""
    whole = np.all([np.isfinite(measured).all(axis=1) for measured, _ in measures.values()], axis=0)
    if whole.sum() < 3:
        return
    tables = {name: [table[whole] for table in own] for name, own in measures.items()}
    apart = sum(
        abs(own[0] / np.maximum(own[0].mean(axis=0), 1e-9) - 1).mean(axis=1) for own in tables.values()
    )
    day = int(np.argmin(apart))
    source = f"FHWA 2019, {sample.days[np.flatnonzero(whole)[day]]}"
    for name, (measured, simulated) in tables.items():
        errors, sigma = simulated[day] - measured[day], measured.std(axis=0)
        outside, inside = abs(errors) > 1.96 * sigma, abs(errors) <= sigma
        order = np.argsort(-measured[day], kind="stable")
        critical = [order[0], next((k for k in order if abs(k - order[0]) > 1), order[0])]
        threshold = abs(np.delete(measured, day, axis=0) - measured[day]).mean()
        yield Criterion(
            source,
            f"I: 95% of {name} is in the 2-sigma band",
            f"{1 - outside.mean():.0%}",
            outside.sum() <= max(0.05 * len(errors), 1),
        )
        yield Criterion(
            source,
            f"II: two thirds of {name}, and both critical intervals, are in the 1-sigma band",
            f"{inside.mean():.0%}, and {inside[critical].sum()} of 2",
            inside.mean() >= 2 / 3 and inside[critical].all(),
        )
        for text, error, most in (
            (
                f"III: the mean absolute error of {name} is within that between days",
                abs(errors).mean(),
                threshold,
            ),
            (f"IV: the mean error of {name} is within a third of that", abs(errors.mean()), threshold / 3),
        ):
            yield Criterion(source, text, f"{error:.3g} against {most:.3g}", error <= most)


def _means(table: Floats, size: int) -> Floats:
    """Return the means of whole groups of this many intervals."""
    groups = table[:, : table.shape[1] // size * size].reshape(len(table), -1, size, *table.shape[2:])
    return of_known(np.nanmean, groups, axis=2)
