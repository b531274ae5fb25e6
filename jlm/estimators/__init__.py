"""scikit-learn estimators. They validate, delegate and store."""

from jlm.estimators._base import JumpEstimator
from jlm.estimators._labellers import SCS, Algebraic, Clairvoyant, LocalKMeans
from jlm.estimators._regression import JumpRegression
from jlm.estimators._uncertainty import Intervals, StandardErrors

__all__ = [
    "SCS",
    "Algebraic",
    "Clairvoyant",
    "Intervals",
    "JumpEstimator",
    "JumpRegression",
    "LocalKMeans",
    "StandardErrors",
]
