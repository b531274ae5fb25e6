"""The posterior of Θ and of K, by sequential Monte Carlo from the search's optima. docs/posterior.md explains it."""

from jlm.posterior._averages import mean_over_draws, with_draws
from jlm.posterior._prior import Prior
from jlm.posterior._sampling import Sampled, sample, starts
from jlm.posterior._target import Target, check_covered

__all__ = ["Prior", "Sampled", "Target", "check_covered", "mean_over_draws", "sample", "starts", "with_draws"]
