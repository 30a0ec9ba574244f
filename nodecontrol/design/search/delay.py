"""The least delay, with queues inside their limits: the goal of the built-in designs and of MPC."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from nodecontrol.design.expressions import constant
from nodecontrol.design.network.evaluator import Network
from nodecontrol.design.search.problem import Terms


def total_delay(symbols: dict[str, ca.MX], weights: ca.MX | float = 1.0) -> ca.MX:
    """Return the delay, weighted by class and by link."""
    return ca.sum1(ca.sum1(symbols["weighted_delay_h"]).T * weights)


def delay_within_limits(
    network: Network, ramps: Sequence[str], symbols: dict[str, ca.MX], limits: ca.MX
) -> Terms:
    """The excesses are by interval and then by ramp. Each is worth the delay of a full queue for so long."""
    scenario = network.model.scenario
    cost = total_delay(symbols)
    if not ramps:
        return Terms(cost)
    members = np.transpose(
        [np.isin(list(scenario.graph.link), scenario.graph.approach(name)) for name in ramps]
    )
    hours = ca.DM(np.diff([*network.starts_s, network.model.grid.end_s]) / 3600)
    return Terms(
        cost, ca.vec((symbols["queue_veh"] @ constant(members)).T / limits - 1), ca.vec(limits @ hours.T)
    )
