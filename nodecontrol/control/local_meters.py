"""Priorities in SUMO, whose drivers know none: a priority meter at each ramp runs what a controller sets."""

from nodecontrol.control.controllers.priority_meter import PriorityMeter
from nodecontrol.control.plants.detectors import Detectors
from nodecontrol.control.plants.sumo import SumoPlant
from nodecontrol.control.site import Site, whole_steps

_READER = "meters"


class LocalMeters:
    def __init__(self, site: Site, plant: SumoPlant, detectors: Detectors) -> None:
        self._site, self._plant, self._detectors = site, plant, detectors
        self._meter: PriorityMeter | None = None
        self._due = 0

    def advance(self, end_step: int) -> None:
        plant = self._plant
        if plant.priorities and self._meter is None:
            self._meter, self._due = PriorityMeter(), plant.step
            self._meter.start(self._site)
        while self._meter is not None and self._due < end_step and not plant.finished:
            plant.advance(self._due)
            seen = self._detectors.observe(plant, plant.sample(_READER))
            rates = self._meter._rates(seen, plant.priorities).rates_vph
            plant.release({name: rate for name, rate in rates.items() if name in plant.priorities})
            self._due += whole_steps(self._site, self._meter.period_s)
        plant.advance(end_step)
