"""Ramp metering: priority schedules, meter rates, and the law by which a meter runs a priority."""
