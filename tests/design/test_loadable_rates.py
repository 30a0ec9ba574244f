"""Plans of rates that an agency would load, and the tables that go with them."""

from itertools import groupby

import numpy as np
import pytest
from pytest import approx

import nodecontrol as nc
from nodecontrol.design.metering.loadable import RateRules, gradual, lengthened
from nodecontrol.design.metering.merges import as_table, metered_flows
from tests.control.roads import blocked_exit


def spells(on):
    return [(value, len(list(run))) for value, run in groupby(on)]


def keeps(rates, step, shortest_on, shortest_off):
    on = np.isfinite(rates)
    changes = abs(np.diff(np.where(on, rates, 0)))[on[1:] & on[:-1]]
    return (
        (changes <= step + 1e-9).all()
        and all(length >= shortest_on for value, length in spells(on) if value)
        and all(length >= shortest_off for value, length in spells(on)[1:-1] if not value)
    )


def test_any_plan_can_be_made_to_keep_the_rules():
    rng = np.random.default_rng(0)
    for _ in range(200):
        given, rates = rng.random(24) < rng.random(), rng.uniform(240, 1600, (24, 1))
        on = lengthened(given, 300.0 * np.arange(25), RateRules(200, 20, 15))
        smooth = gradual(rates, on[:, None], np.full((24, 1), 200.0))
        assert on[given].all()
        assert keeps(np.where(on, smooth[:, 0], np.inf), 200, 4, 3)
        assert gradual(smooth, on[:, None], np.full((24, 1), 200.0)) == approx(smooth)


@pytest.fixture(scope="module")
def design():
    rules = {"max_change_vphpl": 100, "min_on_min": 20, "meter_type": "one"}
    return nc.design_metering(blocked_exit(), queue_limit=100, bound=False, **rules)


def test_a_designed_plan_keeps_the_rules_and_a_margin(design):
    rates = design.to_pandas()["rate_vph"].to_numpy()
    assert keeps(rates, 100, 4, 2)
    assert 240 <= rates.min() <= rates[np.isfinite(rates)].max() <= 900
    assert design.rates.result.delay_veh_h < 0.97 * design.baseline.result.delay_veh_h
    assert 80 < design.queues().loc["on3", "rates"] <= 100 - 0.5 * np.sqrt(700 / 12)


def test_each_cycle_passes_its_rate(design):
    for table in (design.meter_timing().dropna(), design.meter_table().dropna()):
        assert len(table)
        assert (table["cars_per_green"] == 1).all()
        assert (3600 / table["cycle_s"]).to_numpy() == approx(table["rate_vph"].to_numpy(), rel=0.02)


def test_the_table_gives_the_meters_own_rate(design):
    setting, table = design.meter_settings[0], design.meter_table()["rate_vph"].loc["on3", "00:00"]
    rival, rng = design.scenario.graph.link["m2"].capacity_vph, np.random.default_rng(0)
    for speed, flow in rng.uniform([30, 2000], [110, 5500], (200, 2)):
        band = table.loc[max(own for own, _ in table.index if own <= speed)]
        rate = metered_flows(as_table([setting]), rival, flow, speed)[0]
        found = band[band.index <= flow].iloc[-1]
        assert np.nan_to_num(found, nan=900) == approx(np.clip(rate, 240, 900), abs=200)
