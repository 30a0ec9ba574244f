"""The operations that a formula needs to serve both numbers and CasADi's symbols."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Algebra(NamedTuple):
    """A formula that uses only these and arithmetic is written once, for simulation and for derivatives."""

    least: Callable[[Any, Any], Any]
    most: Callable[[Any, Any], Any]
    floor: Callable[[Any], Any]
    choose: Callable[[Any, Any, Any], Any]  # the second argument where the first holds, else the third


SCALARS = Algebra(min, max, np.floor, lambda holds, then, otherwise: then if holds else otherwise)
ARRAYS = Algebra(np.minimum, np.maximum, np.floor, np.where)
