"""The algorithms that studies set SCS against."""

from jlm.baselines._algebraic import algebraic
from jlm.baselines._local_kmeans import local_kmeans
from jlm.baselines._sparse import sparse_subspaces
from jlm.baselines._subspaces import k_subspaces, sequential_ransac

__all__ = ["algebraic", "k_subspaces", "local_kmeans", "sequential_ransac", "sparse_subspaces"]
