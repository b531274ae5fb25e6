"""Models in time: lagged designs, simulation and forecasts."""

from jlm.dynamics._forecast import Forecast, forecast
from jlm.dynamics._lagged import Lagged, check_lags, check_sequences, fit_percent, lagged

__all__ = ["Forecast", "Lagged", "check_lags", "check_sequences", "fit_percent", "forecast", "lagged"]
