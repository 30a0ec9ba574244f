"""Designs of a network with the user's own inputs, objective and constraints."""

from nodecontrol.design.custom.design import design_network
from nodecontrol.design.custom.result import NetworkDesign

__all__ = ["NetworkDesign", "design_network"]
