"""Speed limits and stops, against closed forms."""

import numpy as np
import pytest

import nodecontrol as nc
from tests.engine.networks import isolated_signal, random_network

ROAD = {"capacity_vphpl": 2000, "free_speed_kph": 100, "wave_speed_kph": 20}  # so it jams at 120 veh/km
ENGINES = ["cells", "ltm"]


def settled(demand_vph, limit_kph, engine):
    road = nc.corridor([1000, 1000, 500], demand_vph, lanes=1, mainline=ROAD, end=3600)
    result = nc.simulate(road, nc.Plan(speed_limits_kph={"m1": limit_kph}), engine=engine, interval_s=1800)
    return result.links(by_time=True).loc["00:30"].loc["m1"]


@pytest.mark.parametrize("engine", ENGINES)
def test_traffic_drives_at_the_limit_and_does_not_stop(engine):
    link = settled(1200, 60, engine)
    assert link["speed_kph"] == pytest.approx(60)
    assert link["delay_veh_h"] == pytest.approx(600 * (1 / 60 - 1 / 100))
    assert link["stops"] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_limit_lowers_capacity_to_where_it_meets_the_congested_branch(engine):
    assert settled(1900, 40, engine)["flow_vph"] == pytest.approx(40 * 20 * 120 / (40 + 20), rel=1e-4)


@pytest.mark.parametrize("engine", ENGINES)
def test_slow_traffic_that_flows_sets_off_no_capacity_drop(engine):
    road = nc.corridor([1000, 500], 1500, lanes=1, mainline=ROAD | {"capacity_drop": 0.4}, end=3600)
    result = nc.simulate(road, nc.Plan(speed_limits_kph={"m0": 40}), engine=engine, interval_s=1800)
    assert result.links(by_time=True)["flow_vph"].iloc[-1] == pytest.approx(1500)


@pytest.mark.parametrize("seed", range(4))
def test_limits_lose_no_vehicle_and_high_ones_change_nothing(seed):
    scenario = random_network(seed, signals=seed > 1)
    names, rng = [link.name for link in scenario.links], np.random.default_rng(seed)
    limits = {name: nc.Profile([33.3, 200, 300], [*rng.uniform(5, 60, 2), np.inf]) for name in names}
    vehicles = nc.simulate(scenario, nc.Plan(speed_limits_kph=limits)).vehicles
    assert sum(vehicles[:2]) == pytest.approx(sum(vehicles[2:]))
    high = nc.Plan(speed_limits_kph=dict.fromkeys(names, 95))
    assert nc.simulate(scenario, high).summary() == nc.simulate(scenario).summary()


def test_a_limit_is_stored_replayed_and_refused_by_the_exact_engine(tmp_path):
    road = nc.corridor([1000, 1000, 500], 1900, lanes=1, mainline=ROAD, end=1200)
    plan = nc.Plan(speed_limits_kph={"m1": {122: 50, 600: np.inf}, "m2": 80})
    nc.write_plan(plan, tmp_path / "plan", scenario=road)
    delay = nc.simulate(road, plan).delay_veh_h
    assert nc.simulate(road, nc.read_plan(tmp_path / "plan", scenario=road)).delay_veh_h == delay > 1
    assert nc.run_closed_loop(road, nc.controllers.Replay(plan=plan)).delay_veh_h == pytest.approx(delay)
    with pytest.raises(nc.InputError, match="'m1' has a speed limit"):
        nc.simulate(road, plan, engine="exact")


def test_a_controller_sets_a_limit_and_sees_the_speed():
    speeds = []

    class Slow(nc.Controller):
        def act(self, seen):
            speeds.append(seen.speed_kph["m0"])
            return nc.Action(speed_limits_kph={"m0": 50 if seen.time_s < 300 else np.inf})

    nc.run_closed_loop(nc.corridor([1000, 500], 900, mainline=ROAD, end=600), Slow())
    assert (speeds[4], speeds[-1]) == pytest.approx((50, 100))


@pytest.mark.parametrize(("engine", "tolerance"), [("exact", 1e-9), ("ltm", 0.02), ("cells", 0.25)])
def test_the_share_that_stops_at_a_signal_is_websters(engine, tolerance):
    result = nc.simulate(isolated_signal(600, 27, 60, end=1200), engine=engine, interval_s=600)
    link = result.links(by_time=True).loc["00:10"].loc["in"]
    assert link["stops"] / 100 == pytest.approx((1 - 27 / 60) / (1 - 600 / 1800), rel=tolerance)


def test_those_who_obey_a_limit_are_no_queue_to_warn_of():
    road = nc.corridor([1000, 2000, 1000], 1000, lanes=2, end="00:30")
    assert nc.simulate(road, nc.Plan(speed_limits_kph={"m1": 50})).warnings == ()
