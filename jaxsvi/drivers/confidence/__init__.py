"""Error bars for the true solution, or for a function of it."""

from jaxsvi.drivers.confidence.call import confidence_interval

__all__ = ["confidence_interval"]
