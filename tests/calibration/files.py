"""Detector files in agencies' forms, and a measure of a fit that shares no code with it."""

import gzip
from typing import NamedTuple

import numpy as np
import pandas as pd

import nodecontrol as nc

MILE_KM = 1.609344


class Errors(NamedTuple):
    speed_mph: float
    flow: float
    overlap: float

    def __str__(self):
        return f"speed error {self.speed_mph:.2f} mph, flow error {self.flow:.1%}, overlap {self.overlap:.3f}"


def station_errors(days, links, detectors):
    """Compare each observed reading of these mainline stations with its link."""
    tables = []
    for name, day in days.items():
        table = nc.simulate(day, interval_s=300).links(by_time=True).reset_index()
        km = table["link"].map({link.name: link.length_m / 1000 for link in day.links})
        tables.append(
            table.assign(
                time=pd.to_datetime(name + " " + table["time"]), vph=table["distance_veh_km"] / km * 12
            )
        )
    rows = detectors.to_pandas().query("observed_pct >= 75").dropna().reset_index()
    rows = rows.assign(link=rows["station"].map(dict(links))).merge(
        pd.concat(tables), on=["time", "link"], suffixes=("", "_model")
    )
    slow, simulated = (rows[name] < 45 * MILE_KM for name in ("speed_kph", "speed_kph_model"))
    return Errors(
        (rows["speed_kph"] - rows["speed_kph_model"]).abs().mean() / MILE_KM,
        (rows["flow_vph"] - rows["vph"]).abs().sum() / rows["flow_vph"].sum(),
        (slow & simulated).sum() / (slow | simulated).sum(),
    )


def pems_district(folder, stations):
    """Write one day of a district. Each road has 50 stations, and station k counts 100 + k % 50 at 60 mph."""
    folder.mkdir(exist_ok=True)
    rng, kinds = np.random.default_rng(0), ["ML", "FR", "ML", "OR", "HV"]
    listed = [
        (700_000 + k, 5 + k // 100, "NS"[k // 50 % 2], kinds[k % 5], 10 + k % 50 * 0.2)
        for k in range(stations)
    ]
    columns = "ID Fwy Dir District County City State_PM Abs_PM Latitude Longitude Length Type Lanes Name"
    header = columns.replace(" ", "\t") + "\tUser_ID_1\n"
    rows = [
        f'{n}\t{road}\t{way}\t7\t37\t\tR{at:.1f}\t{at:.1f}\t34\t-118\t.3\t{kind}\t4\t"Big Oak\t1\n'
        for n, road, way, kind, at in listed
    ]
    (folder / "d07_text_meta_2024_01_31.txt").write_text(header + "".join(rows))
    with gzip.open(folder / "d07_text_station_5min_2024_03_05.txt.gz", "wt", compresslevel=1) as file:
        for step in range(288):
            stamp, noise = (
                f"03/05/2024 {step // 12:02d}:{step % 12 * 5:02d}:00",
                rng.integers(100, 999, stations),
            )
            file.writelines(
                f"{stamp},{n},7,{road},{way},{kind},.3,40,100,{100 + k % 50},.0{noise[k]},"
                + "60" * (kind in ("ML", "HV"))
                + f",10,25,.0{noise[k]},60,1" * 4
                + ",,,,,0" * 4
                + "\n"
                for k, (n, road, way, kind, at) in enumerate(listed)
            )
