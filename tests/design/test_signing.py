"""What an engineer checks before signing: pedestrians, offsets, zones, bands, storage and periods."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from typer.testing import CliRunner

import nodecontrol as nc
from nodecontrol.cli.main import app
from nodecontrol.design.signals.objective import weighted
from nodecontrol.design.signals.periods import period_starts
from nodecontrol.design.signals.webster import Loads
from nodecontrol.engine.model import Model
from nodecontrol.network.bands import green_times
from nodecontrol.network.plan import with_timings
from tests.formats.utdf_files import crossroads, street, table

STEADY = {"samples": 0, "end": "00:15"}
WIDE = "approach,lanes,through_vph,speed_mph\nEB,L T T TR,800,45\nWB,L T T TR,800,45\n"
WIDE += "NB,LTR,60,25\nSB,LTR,60,25\n"


def sheet(tmp_path, text, **options):
    (path := tmp_path / "junction.csv").write_text(text)
    return nc.read_scenario(path, **options)


def command(*arguments, code=0):
    result = CliRunner().invoke(app, ["signals", *map(str, arguments), "--json"], catch_exceptions=False)
    assert result.exit_code == code, result.stdout
    return json.loads(result.stdout)


@pytest.mark.parametrize(
    ("options", "split_s"),
    [
        ({}, 7 + 96 / 3.5),
        ({"walking_speed_mps": 0.9144}, 7 + 96 / 3),
        ({"crossings": {"all": "absent"}}, 14.4),
    ],
)
def test_a_side_stage_lasts_as_long_as_eight_lanes_take_to_cross(tmp_path, options, split_s):
    design = nc.design_signals(sheet(tmp_path, WIDE), **STEADY, **options)
    assert split_s <= design.timings().loc[("intersection", "NB and SB"), "split_s"] < split_s + 2


def test_a_crossing_that_cannot_fit_is_named(tmp_path):
    with pytest.raises(nc.InfeasibleError, match=r"'intersection' needs a cycle of 52 s .* crossings"):
        nc.design_signals(sheet(tmp_path, WIDE), cycle_bounds_s=(30, 45))
    with pytest.raises(nc.InputError, match="Did you mean 'east'"):
        nc.design_signals(sheet(tmp_path, WIDE), crossings={"easr": "call"})


def test_pedestrians_take_the_manuals_share_of_a_turns_green(tmp_path):
    """300 an hour in half of the cycle are 600 an hour of green, who take 600 / 2,000 of it."""
    text = "approach,lanes,through_vph,right_vph,pedestrians_ph\nNB,T R,100,2000,0\nWB,T,100,0,{}\n\n"
    text += "stage,movements,green_s,yellow_s,all_red_s\nA,NB,30,3,1\nB,WB,22,3,1\n"
    flows = [
        nc.simulate(sheet(tmp_path, text.format(count), forecast=True))
        .movements()
        .loc[("NB", "EB exit"), "vehicles"]
        for count in (0, 300)
    ]
    assert flows[1] / flows[0] == approx(0.7, abs=0.01)


@pytest.mark.parametrize(("recall", "green_s"), [(0, 20), (2, 32)])
def test_a_push_button_keeps_todays_time_and_a_recall_gets_all(tmp_path, recall, green_s):
    walk = {1: {4: {"Walk": 7, "DontWalk": 25, "Recall": recall}}}
    path = street(tmp_path / "s.csv", [0, 400], side_vph=60, plans={1: {"Control Type": 3}}, phases=walk)
    design = nc.design_signals(nc.read_scenario(path), **STEADY)
    assert green_s <= design.timings().loc[("1", "4"), "green_s"] <= green_s + 1
    assert any("s in stage 4 of 1" in line for line in design.warnings) == (not recall)


@pytest.mark.parametrize("point", range(5))
@pytest.mark.parametrize("lock", ["cycle", "offsets"])
def test_the_sheet_has_the_controllers_own_offset(tmp_path, point, lock):
    plans = {k: {"Referenced To": point, "Offset": 20 * k} for k in (1, 2)}
    path = street(tmp_path / "s.csv", [0, 400], plans=plans, phases={2: {2: {"Walk": 5, "DontWalk": 9}}})
    design = nc.design_signals(scenario := nc.read_scenario(path), lock=[lock], samples=0, end="00:06")
    nc.save(design, out := tmp_path / "plan", source=path)
    assert list(design.timings("baseline")["controller_offset_s"].unique()) == [20, 40]
    written = [float(own) for own in table(out / "plan_UTDF.csv")["Timeplans", "Offset"].values()]
    assert list(pd.read_csv(out / "timing.csv").groupby("signal")["controller_offset_s"].first()) == written
    assert design.changed
    assert lock == "cycle" or written == [20, 40]
    assert_same_greens(design, with_timings(scenario, nc.read_plan(out, scenario=scenario)))
    assert_same_greens(design, nc.read_scenario(out / "plan_UTDF.csv"))


def assert_same_greens(design, scenario):
    for ours, theirs in zip(
        with_timings(design.scenario, design.plan).signals, scenario.signals, strict=True
    ):
        for move in ours.moves:
            shown = [
                [own for own in green_times(s, move, 0, 900) if 200 < own[0] < 600] for s in (ours, theirs)
            ]
            assert np.array(shown[1]) == approx(np.array(shown[0]), abs=1e-4)


def test_a_locked_signal_is_kept_unless_the_user_asks(tmp_path):
    path = street(tmp_path / "s.csv", [0, 400], plans={1: {"Lock Timings": 1}})
    scenario, options = nc.read_scenario(path), ("--samples", 0, "--end", "00:10")
    kept, freed = (command(path, "--out", tmp_path / "plan", *options, *more) for more in ([], ["--unlock"]))
    assert kept["timings"]["1"]["greens_s"] == list(scenario.signals[0].timing.greens_s)
    assert freed["timings"]["1"]["greens_s"] != kept["timings"]["1"]["greens_s"]


def test_one_overloaded_junction_does_not_set_the_streets_cycle(tmp_path):
    side = {1: 300, 2: 300, 3: 300, 4: 850}
    scenario = nc.read_scenario(street(tmp_path / "s.csv", [0, 330, 660, 3000], side_vph=side), forecast=True)
    zoned, common = (
        nc.design_signals(scenario, cycle=rule, samples=2, end="00:30") for rule in ("own", "common")
    )
    cycles = zoned.timings()["cycle_s"].groupby("signal").first()
    assert zoned.zones == (("1", "2", "3"), ("4",))
    assert cycles["1"] < 100 < cycles["4"]
    assert np.mean(zoned.design.other_days_h) < np.mean(common.design.other_days_h)
    assert any(
        {"3", "4"} <= set(own) for own in nc.design_signals(scenario, zones=[["3", "4"]], **STEADY).zones
    )
    with pytest.raises(nc.InfeasibleError, match="'2' and '1' cannot share a zone"):
        nc.design_signals(scenario, zones=[["1", "2"]], locked_signals=["1"], min_green_s=25)


def test_in_a_whole_city_zones_leave_the_common_cycle_where_they_gain(tmp_path, monkeypatch):
    monkeypatch.setattr("nodecontrol.design.signals.trials._LARGE", 1e4)
    side = {1: 300, 2: 300, 3: 300, 4: 850}
    scenario = nc.read_scenario(street(tmp_path / "s.csv", [0, 330, 660, 3000], side_vph=side), forecast=True)
    zoned, common = (
        nc.design_signals(scenario, cycle=rule, zones=zones, samples=2, end="00:30")
        for rule, zones in (("own", [["1", "2"]]), ("common", []))
    )
    cycles = zoned.timings()["cycle_s"].groupby("signal").first()
    assert cycles["1"] == cycles["2"] < cycles["4"]
    assert np.mean(zoned.design.other_days_h) < np.mean(common.design.other_days_h)


def bands(path, **options):
    design = nc.design_signals(nc.read_scenario(path), lock=["cycle", "splits"], **STEADY, **options)
    return design, design.corridors()["band_s"].to_numpy()


def test_half_a_cycle_between_signals_gives_the_whole_green_both_ways(tmp_path):
    design, found = bands(street(tmp_path / "s.csv", [0, 444.4, 888.8]))
    assert found == approx([35, 35], abs=1.1)
    assert design.corridors("baseline")["band_s"].tolist() == [0, 0]
    assert (design.corridors()["arrivals_on_green"] > 0.85).all()


def test_lead_and_lag_widen_the_band(tmp_path):
    """A round trip takes 50 s of 80. Two lefts of 15 s, on opposite sides, make up the other 30."""
    path = street(tmp_path / "s.csv", [0, 277.8])
    assert bands(path)[1].sum() == approx(2 * 35 - 30, abs=1.1)
    design, found = bands(path, lead_lag=True)
    assert found == approx([35, 35], abs=1.1)
    nc.save(design, out := tmp_path / "plan", source=path)
    assert_same_greens(design, nc.read_scenario(out / "plan_UTDF.csv"))
    plan = nc.read_plan(out, scenario=design.scenario)
    assert nc.simulate(design.scenario, plan).delay_veh_h == approx(design.design.result.delay_veh_h)


def test_no_left_lags_into_a_yellow_trap(tmp_path):
    design, _ = bands(street(tmp_path / "s.csv", [0, 277.8], permitted=True), lead_lag=True)
    assert not any(timing.order for timing in design.plan.timings.values())
    assert any("yellow trap" in line for line in design.warnings)


def test_a_price_on_stops_and_a_weight_on_a_street_act(tmp_path):
    scenario = nc.read_scenario(street(tmp_path / "s.csv", [0, 350], side_vph=300))
    plain, smooth, eastward = (
        nc.design_signals(scenario, **STEADY, **own)
        for own in ({}, {"stop_penalty_s": 600}, {"weights": {"EB": 8}})
    )
    assert smooth.design.result.links()["stops"].sum() < 0.97 * plain.design.result.links()["stops"].sum()
    east = [own.design.result.links().loc[["90-1", "1-2"], "delay_veh_h"].sum() for own in (eastward, plain)]
    assert east[0] < 0.9 * east[1]


def test_a_queue_is_kept_nearer_to_its_bay(tmp_path):
    text = (
        "approach,lanes,left_vph,through_vph,left_bay_m\nEB,L T T,260,900,60\nWB,T T,0,1100,\nNB,T,0,450,\n"
    )
    free, kept = (
        nc.design_signals(sheet(tmp_path, text), keep_storage=own, samples=2, end="00:30")
        .movements()
        .set_index("label")
        for own in (False, True)
    )
    assert (free.loc["EBL", "storage_m"], free.loc["EBL", "overflows"]) == (60, True)
    assert kept.loc["EBL", "queue_95_m"] < 0.95 * free.loc["EBL", "queue_95_m"]


def test_flows_by_a_peak_hour_factor_have_the_manuals_quarter_hour(tmp_path):
    text = "approach,lanes,through_vph,peak_hour_factor\nNB,T,400,0.85\nEB,T,680,0.85\n\n"
    scenario = sheet(
        tmp_path, text + "stage,movements,green_s,yellow_s,all_red_s\nA,NB,26,3,1\nB,EB,26,3,1\n"
    )
    capacity, degree = 1900 * 26 / 60, 800 / (1900 * 26 / 60)
    uniform = 0.5 * 60 * (34 / 60) ** 2 / (1 - degree * 26 / 60)
    incremental = 225 * (degree - 1 + np.sqrt((degree - 1) ** 2 + 4 * degree / (capacity * 0.25)))
    found = nc.design_signals(scenario, time_limit_s=0.01).movements("baseline").set_index("label")
    assert found.loc["EBT", "delay_s_per_veh"] == approx(uniform + incremental, abs=1)


def test_traffic_on_the_left_is_the_mirror_image(tmp_path):
    head = "approach,lanes,left_vph,through_vph,right_vph,right_on_red\n"
    right = "NB,L TR,200,500,50,yes\nSB,L TR,40,600,90,yes\nEB,LT R,30,200,120,yes\nWB,LTR,20,100,10,no\n"
    left = "NB,LT R,50,500,200,yes\nSB,LT R,90,600,40,yes\nWB,L TR,120,200,30,yes\nEB,LTR,10,100,20,no\n"
    mirrored = nc.simulate(sheet(tmp_path, head + left, left_hand=True)).delay_veh_h
    assert mirrored == approx(nc.simulate(sheet(tmp_path, head + right)).delay_veh_h, rel=1e-6)
    assert mirrored != approx(nc.simulate(sheet(tmp_path, head + left)).delay_veh_h, rel=0.02)
    kept_left = nc.read_scenario(crossroads(tmp_path / "c.csv"), left_hand=True)
    assert {own.label[2] for own in kept_left.movements if own.yields_to} == {"R"}


def test_a_turn_on_red_is_not_drawn_as_green(tmp_path):
    scenario = sheet(
        tmp_path, "approach,lanes,through_vph,right_vph,right_on_red\nNB,T R,300,90,yes\nEB,T,500,0,no\n"
    )
    nc.save(nc.design_signals(scenario, **STEADY), tmp_path / "plan")
    bars = next(
        line for line in (tmp_path / "plan" / "report.html").read_text().splitlines() if ">NBR</span>" in line
    )
    assert ('class="on-red"' in bars, 'class="permitted"' in bars) == (True, False)


def day(flows):
    grid = nc.grid(1, 1, 0, cycle_s=90)
    hours = 3600.0 * np.arange(len(flows) + 1)
    demand = {name: nc.Profile(hours, [*flows, 0]) for name in grid.demand_vph}
    return grid.replace(demand_vph=demand, start=0, end=hours[-1])


def test_periods_are_proposed_where_the_flows_change():
    flows = [60] * 6 + [600] * 3 + [300] * 6 + [700] * 4 + [100] * 5
    assert np.divide(period_starts(day(flows), None), 3600).tolist() == [0, 6, 9, 15, 19]
    assert period_starts(day([300] * 8), None) == [0]
    with pytest.raises(nc.InputError, match="09:00 lies outside"):
        period_starts(day([300] * 8), ["09:00"])


def test_each_period_gets_its_own_plan_and_files(tmp_path):
    nc.write_scenario(day([100, 520]), tmp_path / "road")
    figures = command(
        tmp_path / "road", "--out", out := tmp_path / "plan", "--periods", "auto", "--samples", 2
    )
    quiet, busy = (own["timings"]["x1y1"]["cycle_s"] for own in figures["periods"])
    assert quiet < busy
    assert figures["claimed_change"] < 0
    assert nc.read_plan(out / "0100").timings["x1y1"].greens_s == tuple(
        figures["periods"][1]["timings"]["x1y1"]["greens_s"]
    )
    command(tmp_path / "road", "--out", out, "--periods", "00:30", "--samples", 0, "--end", "01:00")
    assert not (out / "0100" / "timing.csv").exists()
    assert "time of day" in command(tmp_path / "road", "--out", out, code=2)["error"]


def test_crossings_and_references_are_stored(tmp_path):
    path = street(
        tmp_path / "s.csv",
        [0, 400],
        plans={1: {"Lock Timings": 1}},
        phases={1: {4: {"Walk": 7, "DontWalk": 9}}},
    )
    scenario = nc.read_scenario(path)
    scenario = scenario.replace(signals=[replace(own, order=tuple("215648")) for own in scenario.signals])
    nc.write_scenario(scenario, tmp_path / "tables", units="us")
    assert (again := nc.read_scenario(tmp_path / "tables")) == scenario
    assert (scenario.units, again.units) == ("metric", "us")


@pytest.mark.parametrize("name", ["bullhead", "tempe"])
def test_no_written_plan_breaks_a_minimum_a_pedestrian_time_or_a_barrier(reference_data, tmp_path, name):
    path = reference_data / "utdf" / f"{name}_UTDF.csv"
    picked = ["5", "10", "12", "13", "17", "144"] if name == "tempe" else None
    design = nc.design_signals(nc.read_utdf(path, signals=picked), samples=0, lead_lag=True, time_limit_s=10)
    old, new = table(path), table(nc.export_plan(design.plan, path, tmp_path / "new.csv"))
    assert design.changed
    for signal in design.plan.timings:
        cycle_s, splits = float(new["Timeplans", "Cycle Length"][signal, "DATA"]), {}
        for key in (key for key in new["Phases", "MaxGreen"] if key[0] == signal):
            before, after = (
                {record: float(own.get(key, 0)) for (_, record), own in file.items()} for file in (old, new)
            )
            assert (after["Yellow"], after["AllRed"]) == (before["Yellow"], before["AllRed"])
            today_s = (before["End"] - before["Start"]) % float(
                old["Timeplans", "Cycle Length"][signal, "DATA"]
            )
            walking_s = min(after["Walk"] + after["DontWalk"], today_s - after["Yellow"] - after["AllRed"])
            assert after["MaxGreen"] >= max(after["MinGreen"], walking_s) - 1e-6
            ring = divmod(after["BRP"] // 10, 10)
            splits[ring] = splits.get(ring, 0) + after["MaxGreen"] + after["Yellow"] + after["AllRed"]
        barriers = {barrier: round(split_s, 3) for (barrier, _), split_s in splits.items()}
        assert all(split_s == approx(barriers[barrier]) for (barrier, _), split_s in splits.items())
        assert sum(barriers.values()) == approx(cycle_s)


def test_a_citys_offsets_and_permitted_lefts_agree_with_synchros(reference_data):
    """Its saturation flows for permitted lefts are Synchro's own results."""
    values = table(path := reference_data / "utdf" / "tempe_UTDF.csv")
    scenario = nc.read_scenario(path, forecast=True)
    assert not any("disagrees" in line for line in scenario.warnings)
    loads, labels, ratios = Loads(Model(scenario)), {own.move: own.label for own in scenario.movements}, []
    degrees, flows = loads.saturation({}), loads.move_flows()
    for signal in scenario.signals:
        for move in (
            move for move in signal.moves if labels[move].endswith("L") and flows.get(move, 0) > 0.003
        ):
            key = scenario.graph.link[move[0]].to_node, labels[move]
            if values["Lanes", "Lanes"].get(key) == "1" and not any(
                move in own.protected for own in signal.stages
            ):
                green_s = sum(
                    own.green_s + own.intergreen_s - 4 for own in signal.stages if move in own.permitted
                )
                capacity = float(values["Lanes", "SatFlowPerm"][key]) * green_s / signal.cycle_s
                ratios.append(degrees[signal.name, move] * capacity / (3600 * flows[move]))
    assert len(ratios) > 150
    assert np.median(ratios) == approx(1, abs=0.07)


def test_a_plan_for_steady_flows_that_random_traffic_breaks_has_a_warning(tmp_path):
    text = "approach,lanes,left_vph,through_vph,right_vph\nNB,LT T R,50,600,300\nSB,LT T R,50,600,60\n"
    scenario = sheet(tmp_path, f"{text}EB,LTR,20,100,30\nWB,LTR,20,80,40\n", left_hand=True)
    assert any(
        "more delay than Webster's" in line for line in nc.design_signals(scenario, samples=0).warnings
    )


def test_a_weight_takes_one_direction_of_a_street_that_is_known_only_by_its_places(tmp_path):
    CliRunner().invoke(app, ["new", "network", str(tmp_path / "street")])
    scenario = nc.read_scenario(tmp_path / "street")
    east, west, both = (weighted(scenario, {f"Main St{way}": 2})[1].keys() for way in (" EB", " WB", ""))
    assert east | west == both
    assert all(
        scenario.nodes[k.to_node] > scenario.nodes[k.from_node] for k in scenario.links if k.name in east
    )
