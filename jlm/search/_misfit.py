"""The search where the noise is plainly not as modelled, so that a likelier optimum need not be a better one."""

import numpy as np
from scipy.special import pdtrc

from jlm._tensors import to_numpy, to_tensor
from jlm.data import StandardizedData
from jlm.initializers import max_regimes, sharpened_clustering
from jlm.models import ModelFamily, far_rows
from jlm.refinement import FirstLabels, Optima, tie_margin
from jlm.search._options import SearchOptions

SHARPENED = "sharpened scs"
_FAR, _LEVEL = 1e-3, 1e-3  # a row's tail probability, and that of having so many such rows
_CLEAR_GAP = 0.5


def _has_long_tails(family: ModelFamily, data: StandardizedData, optima: Optima) -> np.ndarray:
    """(B,)."""
    far = to_numpy(far_rows(family.parameters(optima.vector, data), data.samples, _FAR).sum(1))
    return (far > 0) & (pdtrc((far - 1).clip(min=0), _FAR * data.samples.n_rows) < _LEVEL)


def with_geometry(family: ModelFamily, data: StandardizedData, best: Optima, options: SearchOptions) -> Optima:
    """Where rows differ in quality, regimes gain more by dividing the clean from the noisy than by finding subspaces.

    A graph that splits clearly is then the better evidence, and the optimum next to its labels is taken.
    """
    n_regimes = family.n_regimes
    if data.n_terms == 1 or not 1 < n_regimes <= max_regimes(data.n_inputs, data.n_outputs, data.intercept):
        return best
    if options.init != "auto" or options.n_init or not family.regimes.are_exchangeable:
        return best
    if data.background is not None or data.samples.labels is not None:
        return best
    sets = np.flatnonzero(
        family.tails.are_long(family.block(best.vector, "tails")) | _has_long_tails(family, data, best)
    )
    if not len(sets):
        return best
    own = data.sets(to_tensor(sets, data.scale.device))
    labels, gaps = sharpened_clustering(own, n_regimes)
    found = options.optimizer.from_labels(family, data, [FirstLabels(sets, own, labels, [SHARPENED])], options.stopping)
    overruled = sets[found.sound & (gaps > _CLEAR_GAP)]
    return (best[~np.isin(best.set_index, overruled)] + found).best(tie_margin(data))
