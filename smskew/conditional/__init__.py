"""Whatever is conditional on the responses: effects, weights and forecasts."""

from smskew.conditional.effects import Effects, random_effects
from smskew.conditional.forecast import Forecast, forecast, forecast_rows

__all__ = ["Effects", "Forecast", "forecast", "forecast_rows", "random_effects"]
