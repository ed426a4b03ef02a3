"""From stored estimates to numbers: plateaus, uncertainty, identifiability and forecasts."""
