"""Detector files in each form that agencies export give the same readings."""

import datetime as dt
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nodecontrol as nc
from nodecontrol.design.calibration.example import detector_tables, example_days
from nodecontrol.formats import sheets
from tests.calibration.files import MILE_KM, pems_district

STATIONS = "station,kind,position_km,lanes\nA,mainline,1,2\nR,on_ramp,1.4,1\nB,mainline,2,2\n"


def clean(day="2025-03-04"):
    times = pd.date_range(f"{day} 07:00", periods=12, freq="5min")
    rows = [
        (t, name, flow + 24 * (k // 3), 90.0 if name != "R" else None)
        for k, t in enumerate(times)
        for name, flow in (("A", 2400), ("R", 480), ("B", 2880))
    ]
    return pd.DataFrame(rows, columns=["time", "station", "flow_vph", "speed_kph"])


def read(folder, readings, stations=STATIONS, **options):
    (folder / "stations.csv").write_text(stations)
    (folder / "readings.csv").write_text(
        readings if isinstance(readings, str) else readings.to_csv(index=False)
    )
    return nc.read_detectors(folder, **options)


def same(detectors, table):
    found = detectors.to_pandas()[["flow_vph", "speed_kph"]]
    assert_allclose(found, table.set_index(["time", "station"]).astype(float).loc[found.index], rtol=1e-6)
    assert len(found) == len(table)


def every_20_s(table):
    return pd.concat([table.assign(time=table["time"] + pd.Timedelta(seconds=s)) for s in range(0, 300, 20)])


def by_lane(table):
    """The slow lane has a third of the flow. The speed of both is their distance over their time."""
    lanes = [(1, 1 / 3, 60 / 90), (2, 2 / 3, 120 / 90)]
    return pd.concat(
        [
            table.assign(lane=n, flow_vph=table["flow_vph"] * q, speed_kph=table["speed_kph"] * v)
            for n, q, v in lanes
        ]
    )


def counts(table, seconds):
    return table.assign(volume=table["flow_vph"] * seconds / 3600).drop(columns="flow_vph")


FORMS = {
    "as it is": lambda t: t,
    "shuffled": lambda t: t.sample(frac=1, random_state=0),
    "every row twice": lambda t: pd.concat([t, t]),
    "counts": lambda t: counts(t, 300),
    "counts by lane every 20 s": lambda t: counts(by_lane(every_20_s(t)), 20),
    "every 15 minutes": lambda t: counts(t[t["time"].dt.minute % 15 == 0], 900),
    "lanes with their total": lambda t: pd.concat([by_lane(t), t.assign(lane="Total")]),
    "mph": lambda t: t.assign(speed_mph=t["speed_kph"] / MILE_KM).drop(columns="speed_kph"),
    "per lane": lambda t: t.assign(flow_vphpl=t["flow_vph"] / np.where(t["station"] == "R", 1, 2)).drop(
        columns="flow_vph"
    ),
    "a date and a time": lambda t: t.assign(
        date=t["time"].dt.strftime("%d.%m.%Y"), time=t["time"].dt.strftime("%I:%M %p")
    ),
    "serial dates": lambda t: t.assign(time=(t["time"] - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)),
    "with a zone": lambda t: t.assign(time=t["time"].dt.strftime("%Y-%m-%dT%H:%M:%S-08:00")),
    "other headers": lambda t: t.assign(Samples=9).rename(
        columns={"time": "Timestamp", "station": "Detector ID", "speed_kph": "Speed (km/h)"}
    ),
    "semicolons and a title": lambda t: (
        "Export\n\n" + t.to_csv(index=False, sep=";", decimal=",", na_rep="N/A")
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_readings(tmp_path, form):
    same(read(tmp_path, FORMS[form](clean())), clean())


def test_each_station_has_its_own_interval(tmp_path):
    table = pd.concat([clean(), clean().assign(time=lambda t: t["time"] + pd.Timedelta(hours=1))])
    slow = table[(table["station"] == "B") & (table["time"].dt.minute % 15 == 0)]
    same(read(tmp_path, pd.concat([counts(table[table["station"] != "B"], 300), counts(slow, 900)])), table)


def test_packed_files_and_workbooks_are_read(tmp_path):
    (tmp_path / "a").mkdir()
    (tmp_path / "a" / "stations.csv").write_text(STATIONS)
    for day in ("2025-03-04", "2025-03-05"):
        (tmp_path / "a" / f"{day}.csv.gz").write_bytes(
            gzip.compress(clean(day).to_csv(index=False).encode("utf-16"))
        )
    same(nc.read_detectors(tmp_path / "a"), pd.concat([clean(), clean("2025-03-05")]))
    same(nc.read_detectors(tmp_path / "a" / "2025-03-04.csv.gz"), clean())
    with pd.ExcelWriter(tmp_path / "both.xlsx") as book:
        clean().to_excel(book, sheet_name="Data", index=False)
        pd.read_csv(io.StringIO(STATIONS)).to_excel(book, sheet_name="Sites", index=False)
    same(nc.read_detectors(tmp_path / "both.xlsx"), clean())


def test_a_lane_that_drops_out_is_made_up_and_not_observed(tmp_path):
    table = by_lane(clean())
    gone = (table["lane"] == 1) & (table["station"] == "A") & (table["time"].dt.minute == 20)
    row = read(tmp_path, table[~gone]).to_pandas().loc["2025-03-04 07:20", "A"]
    assert (row["flow_vph"], row["observed_pct"]) == pytest.approx((2424, 200 / 3), rel=0.01)


def test_speed_follows_from_occupancy(tmp_path):
    table = clean().query("station != 'R'")
    speed = np.where(table["time"].dt.minute == 30, 35.0, 105.0)
    found = read(
        tmp_path,
        table.assign(occupancy=100 * table["flow_vph"] / 2 / speed * 0.007).drop(columns="speed_kph"),
    )
    assert_allclose(found.to_pandas()["speed_kph"], speed)
    assert any("estimated from flow and occupancy" in note for note in found.notes)


def test_gaps_impossible_values_and_a_repeated_hour_are_named(tmp_path):
    night = clean("2025-11-02").assign(time=lambda t: t["time"] - pd.Timedelta(hours=6))
    table = pd.concat(
        [night, night.assign(flow_vph=night["flow_vph"] + 120), clean("2025-11-02").drop(index=[3, 4, 5])],
        ignore_index=True,
    )
    table.loc[len(table) - 1, "flow_vph"] = -1
    found = read(tmp_path, table)
    flows = found.to_pandas()["flow_vph"]
    assert (flows["2025-11-02 01:00", "A"], pd.Timestamp("2025-11-02 07:05") in flows.index) == (2460, False)
    assert np.isnan(flows["2025-11-02 07:55", "B"])
    assert [sum(words in note for note in found.notes) for words in ("clocks go back", "impossible")] == [
        1,
        1,
    ]


@pytest.mark.parametrize("ramps", [True, False])
def test_the_readings_tell_which_way_positions_run(tmp_path, ramps):
    files = detector_tables(example_days())
    stations = pd.read_csv(io.StringIO(files["stations.csv"])).query("kind == 'mainline' or @ramps")
    mirrored = stations.assign(position_km=20 - stations["position_km"]).sort_values("position_km")
    found = read(tmp_path, files["readings.csv"], mirrored.to_csv(index=False))
    assert [station.name for station in found.stations] == stations["station"].tolist()
    assert "Check the direction" in " ".join(nc.read_detectors(tmp_path, direction="rising").notes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda t: t.replace("2880", "lots", 1),
            r"readings.csv, row 4: flow_vph is 'lots'; it must be a number",
        ),
        (
            lambda t: t.replace("2025-03-04 07:05:00", "07:05", 1),
            r"row 5: time is 07:05; it must be a date and a time",
        ),
        (lambda t: t.replace("speed_kph", "speed"), r"row 1: column 'speed' names no unit"),
        (lambda t: t.replace("flow_vph", "flow"), r"row 1: column 'flow' names no unit"),
        (lambda t: t.replace("90.0", "90,5", 1), r"row 2: 5 in column 5 has no header"),
        (lambda t: t.replace(",A,", ",,", 1), r"row 2: station is empty"),
        (
            lambda t: t.replace(",A,", ",X,").replace(",B,", ",Y,").replace(",R,", ",Z,"),
            "No reading is of a listed station",
        ),
        (lambda t: t.splitlines()[0], "a header, but no rows"),
        (
            lambda t: "\n".join(row for row in t.splitlines() if row[14:16] in ("00", "30", "lo")),
            "30 minutes apart; the limit is 15",
        ),
    ],
)
def test_a_bad_reading_is_named(tmp_path, change, message):
    with pytest.raises(nc.InputError, match=message):
        read(tmp_path, change(clean().to_csv(index=False)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("on_ramp", "onrmp", r"stations.csv, row 3 \(R\): kind is 'onrmp'.*Did you mean 'on_ramp'"),
        ("B,main", "A,main", r"row 4 \(A\): station is 'A'; it is listed twice"),
        ("position_km", "position", "names no unit"),
        (",2,2", ",2,0", "lanes is 0"),
        (",2,2", ",2000,2", "the limits are 400 and 200 km"),
        ("B,mainline", "B,off_ramp", "needs at least 2"),
    ],
)
def test_a_bad_station_is_named(tmp_path, old, new, message):
    with pytest.raises(nc.InputError, match=message):
        read(tmp_path, clean(), STATIONS.replace(old, new))


def test_a_damaged_or_swollen_archive_is_refused(tmp_path, monkeypatch):
    (tmp_path / "stations.csv").write_text(STATIONS)
    packed = gzip.compress(clean().to_csv().encode() * 20)
    (tmp_path / "readings.csv.gz").write_bytes(packed[:-30])
    with pytest.raises(nc.InputError, match="cut short"):
        nc.read_detectors(tmp_path)
    (tmp_path / "readings.csv.gz").write_bytes(packed)
    monkeypatch.setattr(sheets, "MAX_FILE_BYTES", 5000)
    with pytest.raises(nc.InputError, match="unpacks to over"):
        nc.read_detectors(tmp_path)


def test_damaged_files_give_readings_or_an_input_error(tmp_path):
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(60):
        texts = [list(clean().to_csv(index=False)), list(STATIONS)]
        for text in (texts[k] for k in rng.integers(2, size=2)):
            text[rng.integers(len(text))] = rng.choice(["", ",", "\n", '"', "9", "-", "e9", "\0", ";", ":"])
        try:
            outcomes.add(len(read(tmp_path, *map("".join, texts)).stations) > 1)
        except nc.InputError:
            outcomes.add(False)
    assert outcomes == {True, False}


def test_one_road_is_taken_from_a_district(tmp_path):
    pems_district(tmp_path, 150)
    with pytest.raises(nc.InputError, match="--freeway and --direction: 5 N, 5 S, 6 N"):
        nc.read_detectors(tmp_path)
    (tmp_path / "stations.csv").write_text(
        "station,kind,position_mi\nOak St,off_ramp,11.1\n700057,ignore,11.4\n"
    )
    found = nc.read_detectors(tmp_path, freeway="I-5", direction="south", postmiles=(11, 12))
    assert [(own.name, own.kind) for own in found.stations] == [
        ("700060", "mainline"),
        ("700058", "on_ramp"),
        ("700056", "off_ramp"),
        ("Oak St", "off_ramp"),
        ("700055", "mainline"),
    ]
    assert found.days == (dt.date(2024, 3, 5),)
    assert_allclose(found.to_pandas().loc["2024-03-05 23:55", "700060"], [110 * 12, 60 * MILE_KM, 100])


def test_real_contour_workbooks_are_read_as_they_are(reference_data):
    found = nc.read_detectors(reference_data / "detectors" / "i405n")
    assert (len(found.stations), found.stations[0].name, found.days[-1]) == (
        22,
        "1209204",
        dt.date(2019, 4, 5),
    )
    assert_allclose(found.to_pandas().loc["2019-04-01 10:00", "1201735"], [425 * 12, 62.7 * MILE_KM, 0])


def test_real_metadata_is_read(reference_data, tmp_path):
    meta = next((reference_data / "detectors" / "layouts").iterdir())
    (tmp_path / meta.name).write_bytes(meta.read_bytes())
    rows = [f"03/19/2021 07:{m:02d}:00,400027,4,80,E,ML,.21,40,100,300,.0567,61.5\n" for m in range(0, 60, 5)]
    (tmp_path / "d04_text_station_5min_2021_03_19.txt").write_text("".join(rows))
    listed = pd.read_csv(meta, sep="\t", quoting=3).query("Type in ('ML', 'OR', 'FR') and 10 <= Abs_PM <= 20")
    assert sorted(
        int(own.name) for own in nc.read_detectors(tmp_path, postmiles=(10, 20)).stations
    ) == sorted(listed["ID"])
