"""The whole metering design: the two plans, a priority meter, and their trial in closed loop."""
