import gc
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nodecontrol as nc
from tests.design.corridors import blocked_exit
from tests.engine.networks import random_network

COLUMNS = {
    "delay_veh_h": "delay_veh_h",
    "total_time_veh_h": "total_time_veh_h",
    "distance_veh_km": "distance_veh_km",
    "flow_vph": "flow_vph",
    "queue_veh": "max_queue_veh",
    "stops": "stops",
}
PARAMETERS = ("capacity_vphpl", "free_speed_kph", "wave_speed_kph", "jam_density_vpkmpl")


def street(seed):
    """A signal with a turn bay, a permitted turn and an exit. Links give some or none of their diagram."""
    rng = np.random.default_rng(seed)

    def link(name, a, b, kind="street", **own):
        return nc.Link(name, a, b, length_m=rng.uniform(90, 300), kind=kind, **own)

    links = [
        link("ramp", "r", "m", "on_ramp"),
        link("far", "f", "m", lanes=2, wave_speed_kph=21.3),
        link(
            "west", "m", "x", lanes=2, initial_density_vpkmpl=31, jam_density_vpkmpl=140, desired_speed_kph=61
        ),
        link("east", "e", "x", start_lost_s=1.37),
        link("on", "x", "y", "mainline", lanes=2, capacity_drop=0.1),
        link("side", "x", "s", "off_ramp"),
        link("back", "x", "w", "off_ramp"),
        link("end", "y", "z", "mainline", capacity_vphpl=900),
        link("off", "y", "o", "off_ramp"),
    ]
    through, left, opposite = ("west", "on"), ("west", "side"), ("east", "back")
    stages = [
        nc.Stage("main", green_s=27.31, protected=[through, opposite], permitted=[left]),
        nc.Stage("cross", green_s=14.43),
    ]
    return nc.Scenario(
        links,
        {"ramp": 500, "far": {0: 1300, 170: 700}, "east": 430},
        exit_fractions={left: 0.21, ("on", "off"): {0: 0.1, 97: 0.2}},
        turn_shares={opposite: 1},
        classes=[nc.VehicleClass("car", share=0.9), nc.VehicleClass("bus", share=0.1, pce=2.5)] * (seed % 2),
        movements=[
            nc.Movement(*left, lanes=[1], bay_m=41, saturation_vphpl=1600),
            nc.Movement(*through, lanes=[2, 3]),
            nc.Movement("on", "off", lanes=[2]),
        ],
        signals=[nc.Signal("s", stages, offset_s=11.17)],
        start=0,
        end=480,
    )


def case(seed):
    """Return a scenario, every input that it can have, and values that are not its own."""
    scenario = street(seed) if seed >= 8 else random_network(seed, signals=seed % 4 > 1)
    rng, links = np.random.default_rng(seed), [link.name for link in scenario.links]
    inner = [name for name in links if scenario.graph.next(name)]
    inputs = {
        "priorities": inner,
        "rates_vph": inner[-1:] if seed < 8 else ["ramp"],
        "budgets_per_h": [resource.name for resource in scenario.resources],
        "speed_limits_kph": links[::2],
        "demand_vph": [*scenario.demand_vph, (next(iter(scenario.demand_vph)), scenario.classes[-1].name)],
        "exit_fractions": list(scenario.exit_fractions),
        "greens_s": [signal.name for signal in scenario.signals],
        "offsets_s": [signal.name for signal in scenario.signals],
        "start_lost_s": [move[0] for signal in scenario.signals for move in signal.moves[:1]],
        "capacity_drop": links,
        "capacity_shares": links[seed % 3 :: 3],
        "saturation_vphpl": [("west", "on")] * (seed >= 8),
        "critical_gap_s": [("west", "side")] * (seed >= 8),
    } | {kind: [name for name in links if rng.random() < 0.7] for kind in PARAMETERS}
    return scenario, {kind: names for kind, names in inputs.items() if names}, rng


def other_values(f, rng):
    ranges = {"rates_vph": (200, 450), "speed_limits_kph": (25, 44), "capacity_drop": (0.02, 0.15)}
    ranges["capacity_shares"] = (0.5, 0.99)
    values = {}
    for kind, present in f.present.items():
        low, high = ranges.get(kind, (0.93 * present, 1.09 * present + 90 * (kind == "demand_vph")))
        values[kind] = rng.uniform(low, high, present.shape)
    return values


def by_hand(scenario, f, values):
    """Return the scenario and the plan that have these values."""

    def own(kind):
        columns = values.get(kind, np.zeros((1, 0))).T
        made = [nc.Profile(f.times_s, c) if len(c) > 1 else float(c[0]) for c in columns]
        return dict(zip(f.columns.get(kind, ()), made, strict=True))

    links = scenario.links
    for kind in (*PARAMETERS, "capacity_drop", "start_lost_s"):
        links = [replace(k, **{kind: own(kind)[k.name]}) if k.name in own(kind) else k for k in links]
    timings = {name: nc.Timing(list(own("greens_s").values()), s) for name, s in own("offsets_s").items()}
    tables = {kind: own(kind) for kind in ("priorities", "rates_vph", "budgets_per_h", "speed_limits_kph")}
    movements = scenario.movements
    for kind in ("saturation_vphpl", "critical_gap_s"):
        movements = [replace(m, **{kind: own(kind)[m.move]}) if m.move in own(kind) else m for m in movements]
    incidents = [
        incident for incident in scenario.incidents if incident.link not in own("capacity_shares")
    ] + [
        nc.Incident(name, start, end, share)
        for name, shares in own("capacity_shares").items()
        for start, end, share in zip(f.times_s, [*f.times_s[1:], scenario.end], shares.values, strict=True)
    ]
    changed = scenario.replace(
        links=links,
        movements=movements,
        incidents=incidents,
        demand_vph=own("demand_vph"),
        exit_fractions=own("exit_fractions"),
    )
    return changed, nc.Plan(**tables, timings=timings)


def assert_equals_simulate(outputs, scenario, plan=None, **options):
    table = nc.simulate(scenario, plan, **options).links(by_time=True)
    for name, column in COLUMNS.items():
        expected = table[column].to_numpy().reshape(-1, len(scenario.links))
        assert_allclose(outputs[name].full(), expected, rtol=1e-9, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("engine", [None, "cells", "ltm"])
@pytest.mark.parametrize("seed", range(12))
def test_outputs_equal_the_table_of_simulate(seed, engine):
    scenario, inputs, rng = case(seed)
    f = nc.network_function(scenario, inputs, interval_s=120, engine=engine)
    for _ in range(2):
        values = other_values(f, rng)
        outputs, changed = f(**values), by_hand(scenario, f, values)
        assert_equals_simulate(outputs, *changed, engine=engine, interval_s=120)
    weighted = nc.simulate(*changed, engine=engine).weighted_delay_h
    assert outputs["weighted_delay_h"].full().sum() == pytest.approx(weighted)


@pytest.mark.parametrize("engine", [None, "cells", "ltm"])
@pytest.mark.parametrize("seed", range(12))
def test_each_input_has_the_derivative_of_central_differences(seed, engine):
    scenario, inputs, rng = case(seed)
    f = nc.network_function(scenario, inputs, interval_s=120, engine=engine)
    values = other_values(f, rng)
    symbols = {kind: ca.MX.sym(kind, *value.shape) for kind, value in values.items()}
    weights = {name: rng.random(own.shape) / own.full().mean() for name, own in f(**values).items()}
    cost = sum(ca.dot(weights[name], own) for name, own in f(**symbols).items())
    both = ca.Function(
        "both", list(symbols.values()), [cost, *(ca.gradient(cost, s) for s in symbols.values())]
    )
    gradients = dict(zip(values, both(*values.values())[1:], strict=True))

    def value(kind, step):
        outputs = f(**(values | {kind: values[kind] + step}))
        return sum((weights[name] * own.full()).sum() for name, own in outputs.items())

    for kind, gradient in gradients.items():
        step = 1e-7 * values[kind] * rng.normal(size=gradient.shape)
        difference = (value(kind, step) - value(kind, -step)) / 2
        assert_allclose((gradient.full() * step).sum(), difference, rtol=1e-4, atol=1e-11, err_msg=kind)


def test_it_starts_from_the_scenario_and_a_plan():
    scenario = street(9)
    plan = nc.Plan(
        rates_vph={"ramp": {100: 420}}, priorities={"far": {50.5: 900}}, speed_limits_kph={"on": 60}
    )
    f = nc.network_function(
        scenario,
        {"exit_fractions": [("west", "side")], "greens_s": [("s", "cross")], "capacity_vphpl": ["far"]},
        plan=plan,
    )
    assert_equals_simulate(f(**f.present), scenario, plan, interval_s=300)


def test_a_drop_and_an_exit_that_the_scenario_lacks_have_derivatives():
    road = nc.corridor([900, 500, 500], 3900, lanes=2, on_ramps={2: 900}, off_ramps={1: 0}, end=900)
    f = nc.network_function(road, {"capacity_drop": ["m2"], "exit_fractions": ["off1"]}, interval_s=900)
    x = ca.MX.sym("x", 2)
    delay = ca.sum2(f(capacity_drop=x[0], exit_fractions=x[1])["delay_veh_h"])
    both = ca.Function("both", [x], [delay, ca.gradient(delay, x)])
    value, gradient = both([0, 1e-3])
    differences = [float(both(np.add([0, 1e-3], step))[0] - value) / 1e-7 for step in 1e-7 * np.eye(2)]
    assert_allclose(gradient.full().ravel(), differences, rtol=1e-4)
    assert differences[0] > 0 > differences[1]


def test_a_jacobian_is_the_same_in_both_directions_and_outlives_its_function():
    x = ca.MX.sym("x", 7)
    queues = nc.network_function(blocked_exit(), {"rates_vph": ["on2"]})(rates_vph=x)["queue_veh"][:, 3]
    gc.collect()
    nc.network_function(blocked_exit(), {"rates_vph": ["on2"]})
    forward, reverse = (
        ca.Function(
            "jacobian", [x], [ca.jacobian(queues, x, {"allow_forward": way, "allow_reverse": not way})]
        )(np.linspace(430, 610, 7)).full()
        for way in (True, False)
    )
    # One more vehicle an hour leaves for five minutes, and drives the ramp's 10.2 s.
    assert reverse[1, 1] == pytest.approx(-(300 + 10.2) / 3600, rel=1e-4)
    assert_allclose(forward, reverse, atol=1e-6)


@pytest.mark.parametrize("hessian", ["limited-memory", "exact"])
def test_opti_finds_the_capacity_that_made_the_delays(hessian):
    road = blocked_exit()
    f = nc.network_function(road, {"capacity_vphpl": ["m2"]})
    measured, opti = f(capacity_vphpl=1870)["delay_veh_h"], ca.Opti()
    capacity = opti.variable()
    opti.minimize(ca.sumsqr(f(capacity_vphpl=1000 * capacity)["delay_veh_h"] - measured))
    opti.subject_to(opti.bounded(1.6, capacity, 2))
    opti.set_initial(capacity, 1.95)
    opti.solver(
        "ipopt", {"print_time": False}, {"hessian_approximation": hessian, "print_level": 0, "sb": "yes"}
    )
    assert opti.solve().value(capacity) == pytest.approx(1.87, rel=1e-5)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"rate_vph": ["on2"]}, "Did you mean 'rates_vph'"),
        ({"rates_vph": ["onn2"]}, "rates_vph.*onn2.*Did you mean 'on2'"),
        ({"rates_vph": "on2"}, "must be a list"),
        ({"rates_vph": ["on2", "on2"]}, "'on2' twice"),
        ({"rates_vph": []}, "names nothing"),
        ({"priorities": ["m2"]}, "'m2': this link ends the network"),
        ({"demand_vph": ["m1"]}, "other links feed 'm1'"),
        ({"demand_vph": [("m0", "bus")]}, "no class 'bus'"),
        ({"exit_fractions": [("m0", "m1")]}, "the road that goes on"),
        ({"greens_s": ["x"]}, "no signal 'x'"),
        ({"capacity_vphpl": [3]}, "3 is not a link"),
        ({}, "inputs is empty"),
    ],
)
def test_a_wrong_name_is_named(inputs, message):
    with pytest.raises(nc.InputError, match=message):
        nc.network_function(blocked_exit(), inputs)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"rates_vph": np.ones((6, 1))}, r"rates_vph has the shape \(6, 1\); it must be \(7, 1\)"),
        ({"rates_vph": ca.MX.sym("x", 7, 2)}, r"rates_vph has the shape \(7, 2\)"),
        ({"rates_vph": [9, 9, np.nan, 9, 9, 9, 9]}, "rates_vph of on2 at 07:10 is nan"),
        ({"rates_vph": -1}, "is -1; it must be 0 or more"),
        ({"rates_vph": ca.SX.sym("x", 7)}, "takes MX"),
        ({"rate_vph": 900}, "Did you mean 'rates_vph'"),
        ({}, "rates_vph is missing"),
    ],
)
def test_a_wrong_value_is_named(values, message):
    with pytest.raises(nc.InputError, match=message):
        nc.network_function(blocked_exit(), {"rates_vph": ["on2"]})(**values)


def test_a_solvers_step_out_of_range_gives_nan():
    x = ca.MX.sym("x")
    f = nc.network_function(blocked_exit(), {"capacity_vphpl": ["m2"]}, outputs=["delay_veh_h"])
    assert np.isnan(ca.Function("outer", [x], [f(x)])(-5).full()).all()
