"""Monte Carlo studies of estimator families."""

from jlm.comparison._results import Comparison
from jlm.comparison._study import compare

__all__ = ["Comparison", "compare"]
