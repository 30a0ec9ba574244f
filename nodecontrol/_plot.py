"""How a result draws itself, although the reports lie above it and matplotlib is slow to load."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw(function: str, result: object) -> "Figure":
    """Return the picture that a ``module:function`` of `nodecontrol.report` makes of a result."""
    with resolve_name("nodecontrol.report.page:drawing")():
        figure: Figure = resolve_name(f"nodecontrol.report.{function}")(result)
        figure.draw_without_rendering()  # ticks are made late, and must have the reports' style too
    return figure
