"""First labels: SCS, and starts for the cases that SCS cannot serve."""

from jlm.initializers._cuts import PLACES, Cut, Design
from jlm.initializers._from_labels import vector_from_labels
from jlm.initializers._identifiability import Identifiability, check_identifiability
from jlm.initializers._kmeans import assign, lloyd, split_clusters
from jlm.initializers._least_squares import Subspaces, fit_subspaces, label_scatter, least_squares, nearest
from jlm.initializers._scs import (
    AUTO_DENSE_ROWS,
    RANK_TOLERANCE,
    check_dense,
    check_shape,
    max_regimes,
    row_space,
    spectral_clustering,
)
from jlm.initializers._starts import STARTS, polish, trimmed
from jlm.initializers._window_clusters import cluster_windows, window_length

__all__ = [
    "AUTO_DENSE_ROWS",
    "PLACES",
    "RANK_TOLERANCE",
    "STARTS",
    "Cut",
    "Design",
    "Identifiability",
    "Subspaces",
    "assign",
    "check_dense",
    "check_identifiability",
    "check_shape",
    "cluster_windows",
    "fit_subspaces",
    "label_scatter",
    "least_squares",
    "lloyd",
    "max_regimes",
    "nearest",
    "polish",
    "row_space",
    "spectral_clustering",
    "split_clusters",
    "trimmed",
    "vector_from_labels",
    "window_length",
]
