"""Adam steps of a set size, which cross many kinks and put up with noisy gradients."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nodecontrol._compiled import Floats
from nodecontrol.design.search.problem import Point, Problem, Region, Search

_MOMENTUM, _MEMORY = 0.7, 0.95
_SLIDE_EVERY, _PRICE_EVERY = 10, 20
_STIFFNESS = (20.0, 200.0)  # of the augmented Lagrangian, at the start and the end of a descent


def descend(
    search: Search,
    region: Region,
    x: Floats,
    steps: int,
    sizes: tuple[Any, Any],
    *,
    samples: Iterator[Problem] | None = None,
    stiffer: float = 1.0,
) -> tuple[Point, Point]:
    """Take steps that shrink from the first size to the second. Return their best and their last point.

    Args:
        samples: a problem for each step in place of the search's, so that the descent fits none of them.
        stiffer: multiplies the penalty on the constraints.
    """
    search = Search(next(samples), search.effort) if samples else search
    problem = search.problem
    momentum, spread = np.zeros_like(x), np.zeros_like(x)
    best = point = search.evaluate(region.project(x))
    prices, norms = np.zeros_like(point.excesses), list[Floats]()
    for k in range(steps):
        search.effort.tick(k / steps)
        if problem.slide and k % _SLIDE_EVERY == 0:
            point = search.evaluate(region.project(problem.slide(point.x)))
        stiffness = stiffer * _STIFFNESS[0] * (_STIFFNESS[1] / _STIFFNESS[0]) ** (k / steps)
        pull = np.maximum(prices + stiffness * (point.excesses + problem.margin), 0.0)
        gradient = search.problem.gradient(point.x, 1.0, pull * point.weights)
        if k % _PRICE_EVERY == _PRICE_EVERY - 1:
            prices = pull
        if region.tangent is not None:
            gradient = region.tangent @ gradient
        if samples:
            gradient = _clipped(gradient, region, norms)
        if k == 0 and not gradient.any() and not samples:
            break
        momentum = _MOMENTUM * momentum + (1 - _MOMENTUM) * gradient
        spread = _MEMORY * spread + (1 - _MEMORY) * gradient**2
        scale = np.sqrt(spread / (1 - _MEMORY ** (k + 1)))
        if region.blocks is not None:
            scale = np.sqrt(np.bincount(region.blocks, scale**2) / np.bincount(region.blocks))[region.blocks]
        size = sizes[0] * (sizes[1] / sizes[0]) ** (k / steps)
        step = size * momentum / (scale + 0.01 * np.sqrt(np.mean(scale**2)) + 1e-300)
        search = Search(next(samples), search.effort) if samples else search
        point = search.evaluate(region.project(point.x - step))
        best = min(best, point, key=lambda p: p.rank)
    return best, point


def _clipped(gradient: Floats, region: Region, norms: list[Floats]) -> Floats:
    """In a long jam a day's gradient can be a thousand times the usual, and would drown the others."""
    blocks = np.arange(len(gradient)) if region.blocks is None else region.blocks
    norms.append(np.sqrt(np.bincount(blocks, gradient**2)))
    if len(norms) < 3:  # too few to tell what is usual
        return gradient / (norms[-1] + 1e-300)[blocks]
    return gradient / (np.maximum(norms[-1], np.median(norms, axis=0)) + 1e-300)[blocks]
