from dataclasses import replace

import numpy as np
import pytest

import nodecontrol as nc
from nodecontrol.control.controllers import Alinea, PiAlinea
from nodecontrol.control.controllers.lookup import BUILT_IN, as_controller
from tests.control.roads import NOISY, crossing, last, merge, streets


@pytest.mark.parametrize("kind", [Alinea, PiAlinea])
@pytest.mark.parametrize("set_point", [0.92, 0.97])
def test_alinea_settles_at_its_set_point(kind, set_point):
    result = nc.run_closed_loop(merge(), kind(set_point=set_point), end="02:00")
    assert result.simulation.field("m2").density_vpkmpl[-10:] == pytest.approx(20 * set_point, rel=1e-4)
    assert last(result, "on2", "flow_vph") == pytest.approx(6000 * set_point - 5000, rel=1e-3)


@pytest.mark.parametrize("name", ["alinea", "pi-alinea", "queue-sharing"])
def test_metering_prevents_the_capacity_drop(name):
    rising = {minute * 60: 4000 + 50 * minute for minute in range(21)}
    scenario = merge(0.1).replace(demand_vph={"m0": rising, "on2": 1400})
    free, metered = (nc.run_closed_loop(scenario, own) for own in ("none", name))
    assert last(free, "m3", "flow_vph") == pytest.approx(5400)
    assert last(metered, "m3", "flow_vph") == pytest.approx(0.95 * 6000, rel=2e-3)
    assert metered.simulation.queue_per_lane("m1").max() < 0.1
    assert metered.delay_veh_h < 0.85 * free.delay_veh_h


def test_alinea_recovers_from_a_drop():
    assert last(nc.run_closed_loop(merge(0.1), "alinea"), "m3", "flow_vph") == pytest.approx(5700, rel=1e-3)


def test_the_override_keeps_the_queue_limit():
    scenario = merge(0.1).replace(demand_vph={"m0": 5000, "on2": 1200})
    free, limited = (nc.run_closed_loop(scenario, "alinea", queue_limit=q) for q in (None, 40))
    assert free.worst_ramp_queue_veh_per_lane > 400
    assert 30 < limited.worst_ramp_queue_veh_per_lane <= 40


def test_queue_sharing_fills_the_ramp_before():
    road = {"capacity_vphpl": 2000, "free_speed_kph": 100, "capacity_drop": 0.1}
    scenario = nc.corridor([1000] * 4, 4200, on_ramps={1: 900, 3: 900}, mainline=road, end="00:30")
    alone, shared = (nc.run_closed_loop(scenario, n, queue_limit=120) for n in ("alinea", "queue-sharing"))
    assert alone.simulation.queue_per_lane("on1").max() < 1
    assert shared.simulation.queue_per_lane("on1").max() > 15
    assert shared.simulation.queue_per_lane("on3")[27] < alone.simulation.queue_per_lane("on3")[27] - 10


@pytest.mark.parametrize("name", ["webster", "actuated", "max-pressure", "mpc:iterations=4"])
def test_signal_controllers_beat_even_splits_on_uneven_demand(name):
    result = nc.compare(streets("00:20"), ["none", name], runs=2)
    assert result.change(name).mean < -0.2
    assert not result.runs()["corrections"].any()


@pytest.mark.parametrize("name", ["actuated", "max-pressure"])
@pytest.mark.parametrize("options", [{}, {"rings": True}, {"clearance": True}])
def test_stage_callers_serve_every_street(name, options):
    scenario = crossing(**options)
    scenario = scenario.replace(demand_vph=dict.fromkeys(scenario.demand_vph, 60) | {"b": 2000})
    result = nc.run_closed_loop(scenario, name, end="00:30")
    assert result.simulation.links().loc[["a", "c"], "flow_vph"].to_numpy() == pytest.approx(60, rel=0.2)
    assert not result.corrections


def test_webster_finds_the_timing_of_the_true_demand_from_counts():
    scenario, timings = crossing().replace(end=3600), []

    class Logged(nc.controllers.Webster):
        def act(self, seen):
            timings.append(seen.signals["x"].timing.greens_s)
            return super().act(seen)

    nc.run_closed_loop(scenario, Logged(min_cycle_s=30), disturbances=nc.Disturbances(forecast_error=0.5))
    assert timings[-1] == pytest.approx(nc.webster_plan(scenario).timings["x"].greens_s, abs=2)


def test_a_ramps_queue_counts_the_links_that_lead_to_it():
    scenario = merge(0.1)
    links = [replace(link, length_m=40) if link.name == "on2" else link for link in scenario.links]
    street = nc.Link("street", "town", scenario.graph.link["on2"].from_node, length_m=500, kind="street")
    scenario = scenario.replace(links=[*links, street], demand_vph={"m0": 5000, "street": 1200})
    free, limited = (nc.run_closed_loop(scenario, "alinea", queue_limit=q) for q in (None, 40))
    assert free.worst_ramp_queue_veh_per_lane == pytest.approx(free.simulation.queue_per_lane("on2").max())
    assert free.worst_ramp_queue_veh_per_lane > 400
    assert 30 < limited.simulation.queue_per_lane("on2").max() < 45


@pytest.mark.parametrize("name", sorted(BUILT_IN.keys() - {"plan"}))
def test_every_controller_runs_with_classes_under_all_disturbances(name):
    scenario = streets("00:06") if name in ("webster", "actuated", "max-pressure") else merge(end="00:10")
    classes = [nc.VehicleClass("car", share=0.9), nc.VehicleClass("truck", share=0.1, pce=2)]
    result = nc.run_closed_loop(scenario.replace(classes=classes), name, disturbances=NOISY)
    vehicles = result.simulation.vehicles
    assert vehicles.arrived == pytest.approx(vehicles.exited + vehicles.inside + vehicles.waiting)
    assert np.isfinite(result.delay_veh_h)
    assert not result.events


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("alinae", "Did you mean 'alinea'"),
        ("alinea:gian=1", "Did you mean 'gain'"),
        ("alinea:gain", "key=value"),
        ("alinea:gain=-1", "gain is -1; it must be 0 or more"),
        ("alinea:gain=nan", "it must be a number"),
        ("mpc:inputs=rate", "Did you mean 'rates'"),
        ("plan", "plan:PATH"),
        ("mine.py", "names no class"),
        ("absent.py:Mine", "no file"),
    ],
)
def test_a_bad_name_is_explained(text, message):
    with pytest.raises(nc.InputError, match=message):
        as_controller(text)
