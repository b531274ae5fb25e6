"""Models in time: lagged designs, simulation and forecasts."""

from jlm.dynamics._forecast import Forecast, forecast
from jlm.dynamics._lagged import Lagged, lagged

__all__ = ["Forecast", "Lagged", "forecast", "lagged"]
