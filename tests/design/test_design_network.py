import runpy
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import nodecontrol as nc
from tests.design.corridors import blocked_exit

EXAMPLES = Path(__file__).parents[2] / "examples"
METER = {"rates_vph": {"on2": (240, 1800)}}


def total(table):
    return ca.sum1(ca.sum2(table))


def lone_ramp(demand_vph=900):
    """An hour of a ramp that nothing but its meter holds back."""
    return nc.corridor(
        [500, 500], 0, on_ramps={1: demand_vph}, ramp={"length_m": 1000 / 6}, end=3600, step_s=10
    )


def test_the_lowest_rate_and_its_price_follow_from_the_queue():
    """900 vehicles arrive in the hour, and 100 of them may be left in the queue."""
    design = nc.design_network(
        lone_ramp(),
        {"rates_vph": {"on1": (240, 1800)}},
        interval_s=3600,
        objective=lambda v: v["rates_vph"],
        constraints=lambda v: {"storage": v["queue_veh", "on1"] <= 100},
    )
    assert (design.status, design.binding) == ("local", ("storage",))
    assert design.plan.rates_vph["on1"].values == pytest.approx([800])
    assert design.prices["storage"] == pytest.approx(1)


def test_an_equality_holds_and_has_a_signed_price():
    design = nc.design_network(
        lone_ramp(),
        {"rates_vph": {"on1": (240, 1800)}},
        interval_s=1800,
        objective=lambda v: ca.sumsqr(v["rates_vph"] - ca.DM([700, 900])),
        constraints=lambda v: [ca.sum1(v["rates_vph"]) == 1200],
    )
    assert design.inputs["rates_vph"].ravel() == pytest.approx([500, 700], abs=0.5)
    assert design.prices["constraints[0]"] == pytest.approx(400, rel=0.01)


def test_it_does_as_well_as_the_metering_design_and_prices_the_limit():
    def limited(most):
        return nc.design_network(blocked_exit(), METER, constraints=lambda v: [v["queue_veh", "on2"] <= most])

    design, looser = limited(80), limited(81)
    result = nc.simulate(blocked_exit(), design.plan)
    assert result.queue_per_lane("on2").max() == pytest.approx(80, rel=1e-5)
    assert result.queue_per_lane("on2").max() <= 80 + 1e-6
    assert design.objective == pytest.approx(result.delay_veh_h)
    own = nc.design_metering(blocked_exit(), queue_limit=80, bound=False).rates.result.delay_veh_h
    assert design.objective <= own * 1.002
    assert sum(design.prices.values()) == pytest.approx(design.objective - looser.objective, rel=0.15)
    assert design.exact_objective == pytest.approx(design.objective, rel=0.05)
    assert design.to_pandas().shape == (7, 1)


def test_constraints_hold_on_every_day():
    days = [blocked_exit(), blocked_exit(scale=1.02)]
    days[1] = days[1].replace(links=days[1].links[::-1], demand_vph=days[1].demand_vph | {"on2": 700})
    design = nc.design_network(
        days[0], METER, days=days[1:], constraints=lambda v: v["queue_veh", "on2"] <= 85, effort=0.5
    )
    results = [nc.simulate(day, design.plan) for day in days]
    assert max(result.queue_per_lane("on2").max() for result in results) <= 85 + 1e-6
    assert design.objective == pytest.approx(np.mean([result.delay_veh_h for result in results]))
    assert design.objective < design.baseline_objective


def test_a_quiet_road_gets_no_control_and_no_claim():
    inputs = {"rates_vph": {"on1": (240, np.inf)}, "speed_limits_kph": {"m0": (40, np.inf)}}
    design = nc.design_network(lone_ramp(), inputs, effort=0.3)
    assert design.verdict.startswith("No gain")
    assert all(np.isinf(values).all() for values in design.inputs.values())


def test_a_gain_on_a_knife_edge_is_doubted():
    design = nc.design_network(blocked_exit(drop=0.1), METER, spread=0.1, effort=0.3)
    assert design.objective < 0.7 * design.baseline_objective
    assert design.verdict.startswith("Do not rely on this gain.")
    assert "other days" in design.warnings[0]


def test_greens_keep_the_cycle_and_their_own_minimum():
    street = nc.grid(1, 1, 30, cycle_s=60, end=600)
    street = street.replace(demand_vph=street.demand_vph | {"x0y1_x1y1": 1100})
    design = nc.design_network(street, {"greens_s": {"x1y1": (1, 60)}}, effort=0.3)
    assert design.plan.timings["x1y1"].greens_s == pytest.approx((5, 47))
    free = nc.design_network(street, {"greens_s": {"x1y1": (1, 60)}}, keep_cycles=False, effort=0.3)
    assert sum(free.plan.timings["x1y1"].greens_s) > 53
    with pytest.raises(nc.InputError, match="fill the 60 s cycle of signal 'x1y1'"):
        nc.design_network(street, {"greens_s": {"x1y1": (10, 20)}})


def test_a_links_parameter_is_designed_into_the_scenario():
    design = nc.design_network(
        nc.corridor([500, 500], 4500, end=900),
        {"capacity_vphpl": {"m1": (1000, 2000)}},
        objective=lambda v: v["capacity_vphpl"],
        constraints=lambda v: total(v["delay_veh_h"]) <= 1e-3,
        effort=0.3,
    )
    assert design.scenario.links[1].capacity_vphpl == pytest.approx(1500, rel=1e-4)


@pytest.mark.parametrize("label", ["Trying starts", "Refining"])
def test_ctrl_c_keeps_the_best_so_far(label):
    seen = []

    def progress(doing, done):
        seen.append(doing)
        if seen.count(label) == 3 and doing == label:
            raise KeyboardInterrupt

    design = nc.design_network(blocked_exit(), METER, progress=progress, effort=0.3)
    assert design.status == "interrupted"
    assert "interrupted" in design.warnings[0]
    assert design.objective <= design.baseline_objective + 1e-9


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda v: [v["queue_veh", "on2"] <= 10], r"constraints\[0\] at 07:1. is .*at most 10"),
        (lambda v: {"floor": v["rates_vph"] >= 2000}, "floor at .* is 1800, where it must be at least 2000"),
        (lambda v: [True, False], r"constraints\[1\]"),
    ],
)
def test_an_impossible_constraint_is_named(rule, message):
    with pytest.raises(nc.InfeasibleError, match=message):
        nc.design_network(blocked_exit(), METER, constraints=rule, effort=0.2)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"objective": lambda v: ca.log(-1 - total(v["stops"]))}, "The objective is nan"),
        ({"objective": lambda v: v["delay_veh_h"]}, r"has the shape \(7, 5\); it must be one number"),
        ({"objective": lambda v: v["delay"]}, "there is no 'delay'.*delay_veh_h"),
        ({"objective": lambda v: total(v["stops", "on3"])}, "stops has no column 'on3'"),
        ({"objective": lambda v: total(v["stops"][:, 9])}, r"fails in CasADi.*\(7, 5\)"),
        ({"objective": lambda v: None}, "returned None"),
        ({"objective": lambda v: ca.MX.sym("other")}, "uses the symbols.*other"),
        ({"objective": "delay"}, "must be a function"),
        ({"constraints": lambda v: [v["queue_veh"]]}, r"constraints\[0\] is an expression; it must compare"),
        ({"constraints": lambda v: [0 <= v["stops"][0] <= 1]}, "Write a <= b <= c"),
        ({"constraints": lambda v: [v["stops"] <= np.nan]}, r"constraints\[0\] at 07:00, column 0 is nan"),
        ({"inputs": {"rates_vph": ["on2"]}}, "must give each name its bounds"),
        ({"inputs": {"rates_vph": {"on2": 900}}}, r"must be \(low, high\)"),
        ({"inputs": {"rates_vph": {"on2": (900, 300)}}}, "on2 at 07:00 is 900, which is above the highest"),
        ({"inputs": {"capacity_drop": {"m2": (0, 10)}}}, "highest capacity_drop of m2 is 10"),
    ],
)
def test_a_wrong_problem_is_named(given, message):
    with pytest.raises(nc.InputError, match=message):
        nc.design_network(blocked_exit(), **{"inputs": METER} | given)


def run_example(name, tmp_path, monkeypatch):
    path = EXAMPLES / f"network_{name}.py"
    assert len(path.read_text().splitlines()) <= 30
    monkeypatch.chdir(tmp_path)
    return runpy.run_path(str(path))["designs"]


def test_fairness_evens_the_ramps_out(tmp_path, monkeypatch):
    plain, fair = (
        design.result.links()["delay_veh_h"][["on2", "on4", "on6"]]
        for design in run_example("fairness", tmp_path, monkeypatch).values()
    )
    assert fair.max() < 0.5 * plain.max()


def test_a_price_on_stops_lowers_them(tmp_path, monkeypatch):
    designs = list(run_example("stops", tmp_path, monkeypatch).values())
    main = [link.name.count("y1") == 2 for link in designs[0].result.scenario.links]
    plain, priced = (design.outputs["stops"][:, main].sum() for design in designs)
    assert priced < 0.95 * plain


def test_a_meter_and_a_signal_together_beat_each_alone(tmp_path, monkeypatch):
    *alone, both = run_example("interchange", tmp_path, monkeypatch).values()
    assert both.objective < 0.5 * min(design.objective for design in alone)


def test_speed_limits_help_a_meter_that_has_no_room(tmp_path, monkeypatch):
    meter, both = run_example("speed_limits", tmp_path, monkeypatch).values()
    assert both.objective < 0.8 * meter.objective


def test_a_constant_in_the_objective_changes_nothing():
    plain, raised = (
        nc.design_network(
            blocked_exit(), METER, objective=lambda v, c=c: c + total(v["delay_veh_h"]), effort=0.3
        )
        for c in (0, 1e5)
    )
    assert plain.objective < plain.baseline_objective - 0.5
    assert raised.objective - 1e5 == pytest.approx(plain.objective, abs=0.02)
    assert "No gain" not in raised.verdict


def test_a_day_that_is_cut_short_is_named():
    design = nc.design_network(blocked_exit(), METER, days=[blocked_exit(end="08:10")], effort=0.05)
    assert any("Day 2 runs from 07:00 to 08:10, but counts only" in line for line in design.warnings)


def test_one_green_cannot_move_within_a_kept_cycle():
    street = nc.grid(1, 1, 200, cycle_s=60, end=300)
    with pytest.raises(nc.InputError, match="cannot change on its own"):
        nc.design_network(street, {"greens_s": {("x1y1", "east-west"): (10, 45)}})
