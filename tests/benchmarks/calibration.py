"""Calibration: on real detectors, on days and stations that it has not seen, and on a known road.

    python -m tests.benchmarks.calibration DETECTORS [pems] [i210] [meter] [unseen] [i405] [known]

DETECTORS is the folder that holds i210e and i405n.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import nodecontrol as nc
from nodecontrol.design.calibration.example import detector_tables, example_days
from tests.calibration.files import pems_district, station_errors

DAYS = [f"2014-10-0{day}" for day in (2, 3, 6, 7, 9)]
HOURS = {"start": "12:00", "end": "21:00"}


def measured(*arguments):
    """Return what a command prints, and its time and memory."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *map(str, arguments)], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    )
    printed, (_, status, usage) = process.stdout.read(), os.wait4(process.pid, 0)
    assert status == 0, printed
    return printed, f"{time.perf_counter() - start:.0f} s, {usage.ru_maxrss / 1024:.0f} MB"


def i210(data, scratch):
    hours = [word for name, value in HOURS.items() for word in (f"--{name}", value)]
    _, cost = measured(
        "-m", "nodecontrol", "calibrate", data / "i210e", "--out", scratch / "i210", *hours, "--day", *DAYS
    )
    errors = station_errors(
        nc.read_days(scratch / "i210"), links_of(scratch / "i210"), nc.read_detectors(data / "i210e")
    )
    print(f"I-210 East: {errors} (targets 3.5 mph, 8% and 0.84); {cost} (targets 180 s and 2,000 MB)")


def links_of(folder):
    return dict(line.split(",")[:3:2] for line in (folder / "stations.csv").read_text().splitlines()[1:])


def unseen(data, scratch):
    detectors = nc.read_detectors(data / "i210e")
    road = nc.calibrate(detectors, days=DAYS[::2], **HOURS)
    later = nc.calibrate(detectors, days=DAYS[1::2], road=road, **HOURS)
    print(
        f"two other days on a frozen road: {station_errors(later.days, later.stations()['link'], detectors)} "
        "(target 4.5 mph)"
    )
    hidden = [station.name for station in detectors.stations if station.kind == "mainline"][3::4]
    fit = nc.calibrate(detectors, days=DAYS, distrust=hidden, **HOURS)
    print(
        "every fourth station, hidden: "
        f"{station_errors(fit.days, fit.stations()['link'][hidden], detectors)} (target 5.5 mph)"
    )


def i405(data, scratch):
    figures = nc.calibrate(data / "i405n").summary()
    share = figures["speed_error_kph"] / figures["other_days_error_kph"]
    print(
        f"I-405 North: {figures['speed_error_mph']:.2f} mph, {share:.2f} of the other days' error (target "
        "0.85)"
    )


def known(data, scratch):
    for seed, drop in enumerate((0.08, 0.08, 0.08, 0.12, 0.05, 0.0)):
        truth = example_days(3, seed, drop=drop, load=1.03 if not drop else 1.0)
        (folder := scratch / f"known{seed}").mkdir()
        for name, text in detector_tables(truth, seed).items():
            (folder / name).write_text(text)
        fit, truth = nc.calibrate(folder), {str(day): own for day, own in truth.items()}
        head = fit.typical.graph.next("on6")[0]
        plans = [nc.design_metering(days, hold_back=0, bound=False).plan for days in (fit.days, truth)]
        before, *after = (
            np.mean([nc.simulate(day, plan).delay_veh_h for day in truth.values()])
            for plan in (nc.Plan(), *plans)
        )
        print(
            f"known road {seed}: capacity {head.capacity_vph / 5850 - 1:+.1%} (target 3%), drop "
            f"{head.capacity_drop:.1%} for {drop:.0%}; the plan cuts {1 - after[0] / before:.1%} and the "
            f"true design {1 - after[1] / before:.1%}, so {(before - after[0]) / (before - after[1]):.0%} of "
            "it (target 80%)",
            flush=True,
        )


def pems(data, scratch):
    pems_district(scratch / "pems", stations=3500)
    code = f"import nodecontrol as nc; nc.read_detectors({str(scratch / 'pems')!r}, freeway=5, direction='N')"
    print(f"a PeMS day of {3500 * 288:,} rows: {measured('-c', code)[1]} (targets 15 s and 500 MB)")


def meter(data, scratch):
    if not (scratch / "i210").exists():
        i210(data, scratch)
    options = ["--queue-limit", 40, "--max-rate", 900, "--json"]
    printed, cost = measured(
        "-m", "nodecontrol", "meter", scratch / "i210", "--out", scratch / "plan", *options
    )
    figures = json.loads(printed)
    print(f"meter on I-210 East: {cost}. {figures['verdict']}", *figures["warnings"], sep="\n  ")
    for name in ("baseline", "design", "rates"):
        days = (
            [np.round(figures[name][f"{own}_days_weighted_delay_h"]) for own in ("design", "other")]
            if figures[name]
            else ()
        )
        print(f"  {name}:", *days)


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (pems, i210, meter, unseen, i405, known)
    }  # a child counts its parent's memory
    with tempfile.TemporaryDirectory() as folder:
        for part in sys.argv[2:] or parts:
            parts[part](Path(sys.argv[1]), Path(folder))
