"""The priority meter, and what all built-in meters owe to a road with a capacity drop."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import nodecontrol as nc
from nodecontrol.design.metering.merges import as_table, metered_flows
from nodecontrol.formats.meter_settings import meter_settings_text, read_meter_settings
from nodecontrol.network.meters import MergeSetting
from tests.control.roads import last, merge

PriorityMeter = nc.controllers.PriorityMeter
METERS = ["alinea", "pi-alinea", "queue-sharing", "priority-meter"]
SETTING = MergeSetting(
    "on2", 0, supply_vph=5800, priority_vph=1, slow_kph=90, queued_kph=70, highest_vph=1800
)


def test_it_releases_what_the_node_model_gives_the_ramp():
    rng = np.random.default_rng(0)
    for supply, priority, rival, flow in rng.uniform(
        [3000, 1, 2000, 1500], [6000, 4000, 6000, 7000], (200, 4)
    ):
        table = as_table([replace(SETTING, supply_vph=supply, priority_vph=priority, highest_vph=1e4)])
        node = nc.solve_node(
            demand=[flow, 1e4], split=[[1], [1]], supply=[supply], priority=[rival, priority]
        )
        assert metered_flows(table, rival, flow, 100.0)[0] == approx(node.flow.ravel()[1])


@pytest.mark.parametrize(("priority", "released"), [(1, 800), (1500, 5800 * 1500 / 7500)])
def test_its_supply_and_its_priority_set_the_ramps_flow(priority, released):
    meter = PriorityMeter(settings=[replace(SETTING, priority_vph=priority)])
    road = merge().replace(
        links=[replace(k, priority_vph=6000) if k.name == "m1" else k for k in merge().links]
    )
    assert last(nc.run_closed_loop(road, meter), "on2", "flow_vph").mean() == approx(released, rel=0.01)


def test_it_survives_noise_and_dropouts():
    noisy = nc.Disturbances(
        random_arrivals=True, detector_noise=0.05, detector_dropout=0.2, detector_delay_s=20
    )
    road = merge(0.1).replace(demand_vph={"m0": {0: 4000, 600: 5000, 2400: 3500}, "on2": 1200})
    result = nc.compare(road, ["none", "priority-meter"], runs=6, disturbances=noisy)
    assert result.change("priority-meter").high < -0.1


@pytest.mark.parametrize("step_s", [5, 1])
@pytest.mark.parametrize("name", METERS)
def test_a_quiet_road_is_left_alone(name, step_s):
    """Its demand fits even the dropped capacity."""
    road = merge(0.1).replace(demand_vph={"m0": 4400, "on2": 700}, step_s=step_s)
    assert nc.compare(road, ["none", name], runs=4).change(name).mean < 0.25


@pytest.mark.parametrize("name", ["none", *METERS])
def test_delay_does_not_turn_on_the_step(name):
    road = merge(0.1).replace(demand_vph={"m0": {0: 4000, 600: 5000, 2400: 3500}, "on2": 1200})
    coarse, fine = (nc.compare(road.replace(step_s=own), [name], runs=6).mean(name).mean for own in (5, 1))
    assert fine == approx(coarse, rel=0.15)


def test_a_limit_is_lowered_to_what_a_connector_holds():
    links = [
        nc.Link("west", "a", "fork", length_m=1500, lanes=2),
        nc.Link("east", "fork", "b", length_m=500, lanes=2),
        nc.Link("link", "fork", "merge", length_m=200, kind="on_ramp"),
        nc.Link("north", "c", "merge", length_m=1500, lanes=2),
        nc.Link("south", "merge", "d", length_m=500, lanes=2, capacity_drop=0.1),
    ]
    road = nc.Scenario(
        links,
        {"west": 3000, "north": 3400},
        turn_shares={("west", "link"): 0.3, ("west", "east"): 0.7},
        end="00:30",
    )
    result = nc.compare(road, ["none", "alinea"], runs=3, queue_limit=60)
    assert result.queue_limits_veh_per_lane["link"] < 200 / 7
    assert any("lowered" in line for line in result.warnings)
    assert result.change("alinea").mean < 0.25
    assert any("reaches back" in line for line in nc.compare(road, ["alinea"], runs=2).warnings)


def test_settings_come_back_from_their_file(tmp_path):
    settings = [SETTING, replace(SETTING, start_s=1800, queue_veh=40.5)]
    (path := tmp_path / "priority_meter.csv").write_text(meter_settings_text(settings))
    assert read_meter_settings(path) == read_meter_settings(tmp_path) == settings
    delays = [
        nc.run_closed_loop(merge(), own).delay_veh_h
        for own in (f"priority-meter:{path}", PriorityMeter(settings=settings))
    ]
    assert delays[0] == delays[1]
    path.write_text(meter_settings_text(settings).replace("5800", "-1"))
    with pytest.raises(nc.InputError, match=r"priority_meter\.csv.*supply"):
        PriorityMeter(settings=path)
    with pytest.raises((nc.InputError, nc.ControllerError), match="Did you mean 'on2'"):
        nc.run_closed_loop(merge(), PriorityMeter(settings=[replace(SETTING, ramp="on3")]))
