"""From a fit to a dose: regimens side by side, target attainment and forecasts."""
