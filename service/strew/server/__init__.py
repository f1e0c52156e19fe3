"""Start-up, settings, workers and metrics: wires the other parts together."""
