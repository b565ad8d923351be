"""One subject's log-density, with its derivatives."""
