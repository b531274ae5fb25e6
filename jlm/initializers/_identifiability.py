"""Whether the paper's assumptions hold for a design."""

from dataclasses import dataclass

import numpy as np

from jlm._checks import Floats, Ints
from jlm.initializers._scs import RANK_TOLERANCE
from jlm.models import Scenario

_UNLINKED = 1e-9  # a cosine between whitened inputs below this is no edge


@dataclass(frozen=True, eq=False)
class Identifiability:
    """The conditions under which SCS is exact without noise. True in a boolean test when all of them hold."""

    input_ranks: Ints  # (K,) the rank of each D_k
    n_components: Ints  # (K,) the connected components of each regime's input graph
    system_rank: int  # the rank of A(Θ)
    n_terms: int  # Nd, plus one with intercepts

    @property
    def a3(self) -> bool:
        """Every regime is persistently excited."""
        return bool((self.input_ranks == self.n_terms).all())

    @property
    def a4(self) -> bool:
        """A(Θ) has full column rank."""
        return self.system_rank == len(self.input_ranks) * self.n_terms

    @property
    def connected(self) -> bool:
        """The corollary's condition: each regime's graph is one component. It implies A3's second clause."""
        return bool((self.n_components == 1).all())

    @property
    def problems(self) -> list[str]:
        """One sentence for each condition that fails."""
        found = [
            f"A3 fails: the inputs of regime {k} have rank {rank}, not {self.n_terms}."
            for k, rank in enumerate(self.input_ranks)
            if rank < self.n_terms
        ]
        if not self.a4:
            found.append(f"A4 fails: A(Θ) has rank {self.system_rank}, not {len(self.input_ranks) * self.n_terms}.")
        return found + [
            f"The input graph of regime {k} falls into {count} components."
            for k, count in enumerate(self.n_components)
            if count > 1
        ]

    def __bool__(self) -> bool:
        return not self.problems

    def __str__(self) -> str:
        return "\n".join(self.problems) or "A3, A4 and connectivity hold: SCS is exact without noise."


def _column_space(matrix: Floats) -> Floats:
    """An orthonormal basis, whatever the units of the columns."""
    norms = np.linalg.norm(matrix, axis=0)
    if not norms.any():
        return matrix[:, :0]
    basis, values, _ = np.linalg.svd(matrix[:, norms > 0] / norms[norms > 0], full_matrices=False)
    return basis[:, values > RANK_TOLERANCE * values[0]]


def _count_components(basis: Floats) -> int:
    """Of the graph |B Bᵀ|, without forming it: a row joins a component if it leans on the span of its rows."""
    norms = np.linalg.norm(basis, axis=1, keepdims=True)
    waiting, count = basis[norms[:, 0] > _UNLINKED] / norms[norms[:, 0] > _UNLINKED], 0
    while len(waiting):
        count, reached = count + 1, waiting[:1]
        while len(reached):
            _, values, directions = np.linalg.svd(reached, full_matrices=False)
            linked = np.linalg.norm(waiting @ directions[values > _UNLINKED].T.conj(), axis=1) > _UNLINKED
            reached, waiting = waiting[linked], waiting[~linked]
    return count


def check_identifiability(scenario: Scenario) -> Identifiability:
    """Test A3, A4 and the connectivity condition of the paper's corollary. Rows of zeros are left out.

    For a fitted estimator, pass `Scenario(est.coef_, est.inputs_, est.labels_)`.
    """
    if not isinstance(scenario, Scenario):
        raise TypeError(f"Pass a jlm.Scenario(coef, inputs, labels), not {type(scenario).__name__}.")
    terms, maps = scenario.inputs, scenario.coef
    if scenario.intercept is not None:
        terms = np.column_stack([terms - terms.mean(0), np.ones(len(terms))])
        maps = np.dstack([maps, scenario.intercept])
    bases = [_column_space(terms[scenario.labels == k]) for k in range(scenario.n_regimes)]
    system = np.vstack([np.tile(np.eye(terms.shape[1]), scenario.n_regimes), np.hstack(list(maps))])
    return Identifiability(
        np.array([basis.shape[1] for basis in bases]),
        np.array([_count_components(basis) for basis in bases]),
        _column_space(system.T).shape[1],
        terms.shape[1],
    )
