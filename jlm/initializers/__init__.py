"""First labels: SCS, and starts for the cases that SCS cannot serve."""

from jlm.initializers._from_labels import vector_from_labels
from jlm.initializers._identifiability import Identifiability, check_identifiability
from jlm.initializers._least_squares import Subspaces, fit_subspaces, label_scatter
from jlm.initializers._scs import RANK_TOLERANCE, check_dense, check_shape, max_regimes, row_space, spectral_clustering
from jlm.initializers._starts import STARTS, trimmed

__all__ = [
    "RANK_TOLERANCE",
    "STARTS",
    "Identifiability",
    "Subspaces",
    "check_dense",
    "check_identifiability",
    "check_shape",
    "fit_subspaces",
    "label_scatter",
    "max_regimes",
    "row_space",
    "spectral_clustering",
    "trimmed",
    "vector_from_labels",
]
