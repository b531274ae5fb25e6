"""How to search."""

from dataclasses import dataclass, field

from torch import Tensor

from jlm.models import JumpLinearModel
from jlm.refinement import EM, Optimizer, StoppingRule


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
