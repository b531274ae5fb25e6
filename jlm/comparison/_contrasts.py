"""One set of trials against another: paired differences, and the ROC of a criterion for K."""

import numpy as np
from scipy.special import stdtr, stdtrit
from sklearn.metrics import roc_curve

from jlm._checks import Floats
from jlm._tensors import TINY
from jlm._text import Table
from jlm.comparison._cells import keys, mean, partial_note
from jlm.comparison._scoring import Row


def paired_difference(first: Table, second: Table, column: str, level: float) -> Row:
    """Student's interval for the mean of the first less the second, over the trials that both have."""
    ours, others = (np.where(trials["failed"], np.nan, trials[column]) for trials in (first, second))
    theirs = dict(zip(keys(second), others.tolist(), strict=True))
    if not theirs.keys() & set(keys(first)):
        raise ValueError("These estimators never saw the same draws. Run both with one random_state.")
    differences = ours - np.array([theirs.get(key, np.nan) for key in keys(first)])
    row = {"n_pairs": (n_pairs := np.count_nonzero(~np.isnan(differences))), **mean("difference", differences)}
    center, error = row["difference"], row["difference_se"]
    reach = stdtrit(n_pairs - 1, (1 + level) / 2) * error
    p_value = 2 * stdtr(n_pairs - 1, -abs(center) / (error + TINY**0.5))
    note = partial_note([(column, differences)])
    return row | {"low": center - reach, "high": center + reach, "p_value": p_value, "note": note}


def roc(null: Floats, alternative: Floats) -> dict[str, Floats]:
    """The shares of each whose statistic reaches every threshold. A trial without one never does."""
    statistics = np.r_[null, alternative]
    # Ranks, since a statistic may be infinite.
    values, ranks = np.unique(np.where(np.isnan(statistics), -np.inf, statistics), return_inverse=True)
    false_alarms, detections, places = roc_curve(np.arange(len(ranks)) >= len(null), ranks)
    thresholds = np.r_[np.inf, values[places[1:].astype(int)]]
    return {"threshold": thresholds, "false_alarm": false_alarms, "detection": detections}
