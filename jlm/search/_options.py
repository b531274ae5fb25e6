"""How to search."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from jlm._checks import Floats, Ints
from jlm.models import JumpLinearModel, Parameters
from jlm.refinement import EM, Optimizer, StoppingRule


class Carried(NamedTuple):
    """Labels that were found under another form of the model, as a start for some data sets of a batch."""

    n_regimes: int
    sets: Ints  # (b,)
    labels: Tensor  # (b, N), -1 for a row that belongs to no regime
    with_density: Parameters | None = None  # the b models, in the user's units, if they have learned a density of x


@dataclass(frozen=True, eq=False)
class SearchOptions:
    stopping: StoppingRule
    init: str = "auto"  # "auto", "scs", a key of STARTS, or the name to report for `labels` or `model`
    n_init: int | None = None  # random starts, beyond those that "auto" or a given start brings
    labels: Tensor | None = None  # (B, N) first labels to use in place of any start
    model: JumpLinearModel | None = None  # or a model
    optimizer: Optimizer = field(default_factory=EM)
    only_best_order: bool = False  # the orders that cannot have the best score need not be searched
    exhaustive: bool = False  # ignore every trigger, which tests that those only save time
    carried: Sequence[Carried] = ()  # further starts
    only_carried: bool = False  # no other regimes are looked for
    with_fresh_starts: bool = False  # random ones join each of those
    to_beat: Floats | None = None  # (B,) the score of a fit in another form: runs that cannot reach it are dropped
    below_floor: bool = False  # the noise may go below the floor that tied outputs set, if no regime collapses
    doubts_wide_regimes: bool = False  # the score charges for a regime that may only hold tails or outliers
    one_density: bool = False  # where the best fit has one Gaussian for the inputs, so have the fits of every K
