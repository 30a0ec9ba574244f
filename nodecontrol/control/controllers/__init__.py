"""The built-in controllers."""

from nodecontrol.control.controllers.fixed import NoControl, Replay
from nodecontrol.control.controllers.meters import Alinea, PiAlinea, QueueSharing
from nodecontrol.control.controllers.mpc import Mpc
from nodecontrol.control.controllers.priority_meter import PriorityMeter
from nodecontrol.control.controllers.signals import Actuated, MaxPressure, Webster

__all__ = [
    "Actuated",
    "Alinea",
    "MaxPressure",
    "Mpc",
    "NoControl",
    "PiAlinea",
    "PriorityMeter",
    "QueueSharing",
    "Replay",
    "Webster",
]
