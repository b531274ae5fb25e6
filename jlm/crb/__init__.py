"""Bounds on what any estimator can do, from a model alone."""

from jlm.crb._blind import label_blind, misclassification
from jlm.crb._breakdown import breakdown_snr
from jlm.crb._clairvoyant import Bound, ClairvoyantBound, clairvoyant
from jlm.crb._detection import detection
from jlm.crb._dynamic import dynamic
from jlm.crb._epochs import switch_times

__all__ = [
    "Bound",
    "ClairvoyantBound",
    "breakdown_snr",
    "clairvoyant",
    "detection",
    "dynamic",
    "label_blind",
    "misclassification",
    "switch_times",
]
