"""The algorithms that the paper sets SCS against."""

from jlm.baselines._algebraic import algebraic
from jlm.baselines._local_kmeans import local_kmeans

__all__ = ["algebraic", "local_kmeans"]
