"""scikit-learn estimators. They validate, delegate and store."""

from jlm.estimators._base import JumpEstimator
from jlm.estimators._bayesian import BayesianJumpRegression
from jlm.estimators._change_points import ChangePointRegression
from jlm.estimators._choosing import Wanted
from jlm.estimators._dynamic import DynamicJumpRegression
from jlm.estimators._evidence import evidence_table
from jlm.estimators._families import FromClusters, KSubspaces, SequentialRansac, SparseSubspaces
from jlm.estimators._labellers import SCS, Algebraic, Clairvoyant, LocalKMeans
from jlm.estimators._options import model_vector, seeded_copy, stopping_rule
from jlm.estimators._piece_summary import border_terms
from jlm.estimators._piecewise import PiecewiseRegression
from jlm.estimators._posteriors import posteriors
from jlm.estimators._regression import JumpRegression
from jlm.estimators._results import SingleFit, lead_of_more_regimes
from jlm.estimators._review import warn_of_doubts
from jlm.estimators._segment_summary import time_of
from jlm.estimators._summary import column_names
from jlm.estimators._wrapped import final_step
from jlm.uncertainty import Intervals, StandardErrors

__all__ = [
    "SCS",
    "Algebraic",
    "BayesianJumpRegression",
    "ChangePointRegression",
    "Clairvoyant",
    "DynamicJumpRegression",
    "FromClusters",
    "Intervals",
    "JumpEstimator",
    "JumpRegression",
    "KSubspaces",
    "LocalKMeans",
    "PiecewiseRegression",
    "SequentialRansac",
    "SingleFit",
    "SparseSubspaces",
    "StandardErrors",
    "Wanted",
    "border_terms",
    "column_names",
    "evidence_table",
    "final_step",
    "lead_of_more_regimes",
    "model_vector",
    "posteriors",
    "seeded_copy",
    "stopping_rule",
    "time_of",
    "warn_of_doubts",
]
