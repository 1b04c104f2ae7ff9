"""Whatever is conditional on the responses: effects, weights and forecasts."""

from smskew.conditional.effects import Effects, random_effects
from smskew.conditional.forecast import Forecast, forecast

__all__ = ["Effects", "Forecast", "forecast", "random_effects"]
