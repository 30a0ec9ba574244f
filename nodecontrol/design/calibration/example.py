"""A road whose truth is known, and the detector files that it would give."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from nodecontrol.engine.simulate import simulate
from nodecontrol.formats.sheets import csv_text
from nodecontrol.network.builders import corridor
from nodecontrol.network.clock import clock
from nodecontrol.network.detectors import BIN_S
from nodecontrol.network.profile import Profile
from nodecontrol.network.scenario import Scenario

_FIRST_DAY = dt.date(2025, 3, 4)
_SPACING_M = 650.0


def example_days(
    count: int = 3, seed: int = 0, *, load: float = 1.0, drop: float = 0.08
) -> dict[dt.date, Scenario]:
    """Return morning peaks on 6 km of freeway. Its bottleneck, ``m6``, carries 5,850 veh/h."""
    rng, days = np.random.default_rng(seed), {}
    times = np.arange(6 * 3600, 9 * 3600, BIN_S)
    for k in range(count):
        size, peak_s = load * rng.normal(1, 0.015), 7.25 * 3600 + rng.normal(0, 300)

        def arrivals(base: float, top: float, size: float = size, peak_s: float = peak_s) -> Profile:
            mean = size * (base + (top - base) * np.exp(-(((times - peak_s) / 2700) ** 4)))
            return Profile(times, rng.poisson(mean * BIN_S / 3600) * 3600 / BIN_S)

        road = corridor(
            [1300, 600, 1100, 500, 1200, 600, 900],
            arrivals(3000, 5250),
            on_ramps={2: arrivals(350, 750), 4: arrivals(300, 700), 6: arrivals(500, 1200)},
            off_ramps={1: 0.1, 3: 0.12, 5: 0.13},
            mainline={
                "capacity_vphpl": 2150,
                "free_speed_kph": 105,
                "jam_density_vpkmpl": 120,
                "capacity_drop": drop,
            },
        )
        links = [
            replace(link, capacity_vphpl=1950, wave_speed_kph=21.6) if link.name == "m6" else link
            for link in road.links
        ]
        day = _FIRST_DAY + dt.timedelta(k % 3 + k // 3 * 7)
        days[day] = road.replace(links=links, name=str(day))
    return days


def detector_tables(days: Mapping[dt.date, Scenario], seed: int = 0, *, bias: float = 0.03) -> dict[str, str]:
    """Return ``stations.csv`` and ``readings.csv``. Counts are biased and noisy, and some exits lack them."""
    rng, first = np.random.default_rng([seed, 1]), next(iter(days.values()))
    mainline = [link for link in first.links if link.kind == "mainline"]
    edges = np.cumsum([0.0, *(link.length_m for link in mainline)])
    at_node = {link.from_node: x for link, x in zip(mainline, edges, strict=False)}
    stations = [
        (f"S{n + 1}", mainline[k], x, x - edges[k])
        for n, x in enumerate(np.arange(250, edges[-1], _SPACING_M))
        for k in [int(np.searchsorted(edges, x, "right")) - 1]
    ]
    stations += [
        (k.name, k, at_node[k.to_node if k.kind == "on_ramp" else k.from_node], 0.0)
        for k in first.links
        if k.kind != "mainline"
    ]
    stations.sort(key=lambda station: station[2])
    uncounted = [link.name for link in first.links if link.kind == "off_ramp"][::2]
    factors, rows = rng.normal(1, bias, len(stations)), [["time", "station", "flow_vph", "speed_kph"]]
    for day, scenario in days.items():
        result = simulate(scenario, interval_s=BIN_S)
        table = result.links(by_time=True)
        for (name, link, _, within_m), factor in zip(stations, factors, strict=True):
            field = result.field(link.name)
            cell = int(np.searchsorted(field.edges_m, within_m, "right")) - 1
            speed, flow = field.speed_kph[:, cell], table["flow_vph"].xs(link.name, level="link").to_numpy()
            if link.kind == "mainline":
                flow = speed * field.density_vpkmpl[:, cell] * link.lanes
            counts = (flow * factor * rng.normal(1, 0.02, len(flow)) * BIN_S / 3600).round() * 3600 / BIN_S
            speeds = [
                f"{v:.1f}" * (link.kind == "mainline") for v in speed * rng.normal(1, 0.025, len(speed))
            ]
            if name not in uncounted:
                rows += [
                    [f"{day} {clock(t)}", name, f"{q:.0f}", v]
                    for t, q, v in zip(result.times_s[:-1], counts, speeds, strict=True)
                ]
    listed = [[name, link.kind, f"{x / 1000:.2f}", f"{link.lanes:g}"] for name, link, x, _ in stations]
    return {
        "stations.csv": csv_text([["station", "kind", "position_km", "lanes"], *listed]),
        "readings.csv": csv_text(rows),
    }
