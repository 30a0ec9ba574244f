"""Small scenarios whose behaviour is known."""

import nodecontrol as nc

NOISY = nc.Disturbances(
    random_arrivals=True,
    demand_spread=0.03,
    forecast_error=0.05,
    capacity_error=0.03,
    incidents_per_h=1,
    detector_noise=0.05,
    detector_delay_s=30,
    detector_dropout=0.1,
)


def merge(drop=0.0, end="01:00"):
    """5,000 veh/h and a ramp of 1,400 meet a capacity of 6,000. Critical density is 20 veh/km/lane."""
    road = {"capacity_vphpl": 2000, "free_speed_kph": 100, "capacity_drop": drop}
    return nc.corridor([2000, 500, 500, 1000], 5000, on_ramps={2: 1400}, mainline=road, end=end)


def blocked_exit():
    """The queue from a merge stands over a busy off-ramp, so holding the on-ramp saves delay."""
    demand = {"00:00": 5400, "00:25": 3000}
    ramp = {"00:00": 700, "00:25": 200}
    return nc.corridor(
        [2000, 600, 300, 800],
        demand,
        lanes=[3, 3, 2, 2],
        on_ramps={3: ramp},
        off_ramps={2: 0.3},
        end="00:45",
    )


def streets(end="00:15"):
    """Two signals with permitted left turns, where one street is three times as busy as the others."""
    grid = nc.grid(2, 1, 200, cycle_s=90, end=end)
    return grid.replace(demand_vph=dict(grid.demand_vph) | {"x0y1_x1y1": 650, "x3y1_x2y1": 650})


def crossing(*, rings=False, clearance=False):
    """Three one-way streets. With rings, a and b each run beside part of c's and d's green."""
    names = "abcd" if rings else "abc"
    links = [nc.Link(n, f"{n}0", "x", length_m=200, kind="street") for n in names]
    links += [nc.Link(n.upper(), "x", f"{n}1", length_m=100, kind="street") for n in names]

    def stage(name, green_s, **more):
        return nc.Stage(name, green_s=green_s, protected=[(name, name.upper())], all_red_s=1, **more)

    stages = [stage("a", 20, max_green_s=40), stage("b", 15, min_green_s=10)]
    if rings:
        stages += [stage("c", 10, ring=2), stage("d", 25, ring=2)]
    else:
        stages += [nc.Stage("walk", green_s=7, min_green_s=7, max_green_s=7)] * clearance + [stage("c", 12)]
    return nc.Scenario(
        links,
        dict.fromkeys(names, 350),
        turn_shares={(n, n.upper()): 1 for n in names},
        signals=[nc.Signal("x", stages)],
        end="00:10",
    )


class Scripted(nc.Controller):
    """Acts by a function of what it sees. All copies write to one log."""

    def __init__(self, rule=lambda seen: None, period_s=60):
        self.rule, self.period_s, self.log = rule, period_s, []

    def __deepcopy__(self, memo):
        return self

    def act(self, seen):
        self.log.append(seen)
        return self.rule(seen)


def last(result, link, column):
    return result.simulation.links(by_time=True).xs(link, level="link")[column].iloc[-10:].to_numpy()
