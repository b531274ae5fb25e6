"""How to search."""

from dataclasses import dataclass, field, replace
from typing import Self

from torch import Tensor

from jlm.refinement import EM, Optimizer, StoppingRule

_RACE_TOL = 1e-6  # per row


@dataclass(frozen=True, eq=False)
class SearchOptions:
    stopping: StoppingRule
    init: str = "auto"  # "auto", "scs", a key of STARTS, or the name to report for `labels`
    n_init: int | None = None  # None lets the search decide
    labels: Tensor | None = None  # (B, N) first labels to use in place of any start
    optimizer: Optimizer = field(default_factory=EM)
    only_for_bic: bool = False  # a search over K may pass over the orders that BIC cannot choose

    def for_racing(self, tol: float = 0.0) -> Self:
        """For runs whose winners will be resumed, and which need only be ranked.

        A rougher `tol` is taken only if the finish is fine enough to leave no trace of it.
        """
        tol = max(tol, _RACE_TOL) if self.stopping.tol < _RACE_TOL else _RACE_TOL
        return replace(self, stopping=self.stopping.no_finer_than(tol))

    def sets(self, index: Tensor) -> Self:
        return self if self.labels is None else replace(self, labels=self.labels[index])
