"""Effects, forecasts and simulations, in the user's units."""
