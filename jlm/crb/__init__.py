"""Bounds on what any estimator can do, from a model alone."""

from jlm.crb._blind import label_blind, misclassification
from jlm.crb._breakdown import breakdown_snr
from jlm.crb._clairvoyant import Bound, ClairvoyantBound, clairvoyant

__all__ = ["Bound", "ClairvoyantBound", "breakdown_snr", "clairvoyant", "label_blind", "misclassification"]
