"""Plots of studies and of fits. Each takes matplotlib axes, or makes them, and returns them."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("jlm.plot needs matplotlib. Install jlm-toolkit with the extra [plot].") from error

from jlm.plot._diagnosis import diagnosis
from jlm.plot._fits import affinity, convergence, probabilities, regimes, regions
from jlm.plot._posterior import draws, posterior
from jlm.plot._segments import segments
from jlm.plot._studies import bias, chosen_n_regimes, column, detection, misclassification, mse, paired, roc

__all__ = [
    "affinity",
    "bias",
    "chosen_n_regimes",
    "column",
    "convergence",
    "detection",
    "diagnosis",
    "draws",
    "misclassification",
    "mse",
    "paired",
    "posterior",
    "probabilities",
    "regimes",
    "regions",
    "roc",
    "segments",
]
