"""Markov switching: the regimes persist in time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor
from torch.nn.functional import pad

from jlm._checks import Floats, Generators, Ints, check_probabilities
from jlm._tensors import CHUNK, TINY, diagonal, eye, one_hot, slices, to_numpy, to_tensor
from jlm._text import align
from jlm.data import Samples, StandardizedData
from jlm.models._laws import Posterior, SwitchingLaw
from jlm.models._options import Dimensions, ModelOptions, Trait
from jlm.models._parameters import Parameters
from jlm.models._part import LOG_NEVER
from jlm.models._statistics import LabelStatistics, Statistics
from jlm.models.switching._base import Switching, SwitchingPart, draw, log_shares
from jlm.models.switching._pattern import TransitionPattern
from jlm.models.switching._recursions import Recursions
from jlm.models.switching._scan import follow
from jlm.models.switching._tree import Tree

# A transition never falls below about 1e-10, so the chain keeps one stationary distribution.
_MIN_LOG_TRANSITION = -23.0
_LOG_ZERO = -1e30  # for a known chain's zeros, since a sum of -inf alone has no derivative
_NEVER_LEFT = 1e-8
_UNUSED_LOGIT = -3.0  # of a forbidden move: where regimes change places, it may become a start for one that is allowed
_FIRST_PERSISTENCE = 0.5
_SUBSAMPLE_STRETCHES = 16
# The tree makes fewer calls than the recursions. That decides where M K³ N is small, and for few regimes as long
# as its M K² N table fits the cache.
_TREE_WORK, _TREE_REGIMES, _TREE_TABLE = 2**18, 3, 4 * CHUNK


def stationary(transition: Tensor) -> Tensor:
    """The (M, K) stationary distributions of (M, K, K) chains."""
    system = eye(transition.shape[-1], transition) - transition.mT + 1.0
    solution = torch.linalg.solve_ex(system, torch.ones_like(transition[..., :1])).result
    return solution[..., 0].clamp(min=0.0)


@dataclass(frozen=True, eq=False)
class MarkovSwitching(Switching):
    """A chain with `transition[i, j]` = P(k_n = j | k_{n-1} = i).

    Each sequence starts from `initial` (K,), or from the stationary distribution if that is None.
    """

    transition: Floats
    initial: Floats | None = None

    def __post_init__(self) -> None:
        transition = check_probabilities("transition", self.transition, 2, "(K, K)")
        initial = None if self.initial is None else check_probabilities("initial", self.initial, 1, "(K,)")
        if {transition.shape[1], len(transition if initial is None else initial)} != {len(transition)}:
            raise ValueError(f"transition must be (K, K) and initial (K,), got {transition.shape} for the first.")
        self._set(transition=transition, initial=initial)
        if initial is None:
            self._check_one_closed_class()

    def _check_one_closed_class(self) -> None:
        n_classes, member = connected_components(self.transition > 0, connection="strong")
        source, target = (member[index] for index in np.nonzero(self.transition))
        if n_classes - len(set(source[source != target])) > 1:
            raise ValueError(
                "This chain has no unique stationary distribution, because some regimes can never reach "
                "each other. Pass initial= and use its transition matrix alone."
            )

    @property
    def n_regimes(self) -> int:
        return len(self.transition)

    @property
    def weights(self) -> Floats:
        """The stationary distribution."""
        self._check_one_closed_class()
        return to_numpy(stationary(to_tensor(self.transition)))

    def _start(self) -> Floats:
        return self.weights if self.initial is None else self.initial

    def _part(self, dims: Dimensions) -> "MarkovPart":
        return MarkovPart(dims)

    def _law(self, device: torch.device) -> "MarkovLaw":
        log_transition, log_initial = (to_tensor(p, device).log()[None] for p in (self.transition, self._start()))
        return MarkovLaw(log_transition, log_initial, self.initial is None)

    def _sample(self, uniform: Floats, first: np.ndarray, X: Floats | None = None) -> Ints:
        # One draw fixes the next state for every possible present state; the path follows those maps.
        bounds, labels = self.transition.cumsum(1)[:, :-1], np.zeros(len(uniform) + 1, dtype=np.int64)
        start = self._start()
        for run in slices(len(uniform), self.n_regimes, 4 * CHUNK):
            maps = np.stack([row.searchsorted(uniform[run], side="right") for row in bounds])
            maps[:, first[run]] = draw(start, uniform[run][first[run]])
            labels[1:][run] = to_numpy(follow(to_tensor(maps)[None], to_tensor(labels[None, run][:, :1])))[0]
        return labels[1:]

    def _shares(self) -> Floats | None:
        return self.weights if self.initial is None else None

    def _transition_matrix(self) -> Floats:
        return self.transition

    def _summary(self, dims: Dimensions, columns: list[str], labels: Ints) -> list[str]:
        stays = [f"{1 / (1 - p):.4g} rows" if p < 1 - _NEVER_LEFT else "for ever" for p in self.transition.diagonal()]
        rows = [[f"from {i}", *(f"{p:.4f}" for p in row), stays[i]] for i, row in enumerate(self.transition)]
        if self.initial is not None:
            rows.append(["at the start", *(f"{p:.4f}" for p in self.initial), ""])
        header = ["", *(f"to {j}" for j in range(self.n_regimes)), "expected duration"]
        return ["Transitions", align([header, *rows], "  ")]


@dataclass(frozen=True, eq=False)
class MarkovLaw(SwitchingLaw):
    """M Markov chains."""

    log_transition: Tensor  # (M, K, K)
    log_initial: Tensor  # (M, K)
    starts_stationary: bool = True
    sequential = True

    def public(self, member: int) -> MarkovSwitching:
        initial = None if self.starts_stationary else to_numpy(self.log_initial[member].exp())
        return MarkovSwitching(to_numpy(self.probabilities()[member]), initial)

    def probabilities(self) -> Tensor:
        return self.log_transition.exp()

    def with_probabilities(self, probabilities: Tensor) -> Self:
        start = stationary(probabilities).clamp(min=TINY).log() if self.starts_stationary else self.log_initial
        return replace(self, log_transition=probabilities.log(), log_initial=start)

    def _scan(self, log_emission: Tensor, rows: Samples) -> Tree | Recursions:
        chain = self.log_transition, self.log_initial, log_emission
        n_regimes = log_emission.shape[1]
        table = n_regimes * log_emission.numel()
        is_small = table <= _TREE_TABLE if n_regimes <= _TREE_REGIMES else n_regimes * table <= _TREE_WORK
        if any(part.requires_grad for part in chain):
            return Tree(chain[0].clamp(min=_LOG_ZERO), chain[1].clamp(min=_LOG_ZERO), log_emission, rows.first)
        return (Tree if is_small else Recursions)(*chain, rows.first)

    def log_evidence(self, log_emission: Tensor, rows: Samples) -> Tensor:
        return self._scan(log_emission, rows).log_evidence()

    def filter(self, log_emission: Tensor, rows: Samples, previous: Tensor | None) -> Tensor:
        chain = self if previous is None else replace(self, log_initial=(previous @ self.probabilities()).log())
        return chain._scan(log_emission, rows).filter()

    def log_predicted(self, log_emission: Tensor, rows: Samples) -> Tensor:
        following = (self.probabilities().mT @ self.filter(log_emission, rows, None)).roll(1, 2)
        return torch.where(rows.first, self.log_initial[..., None], following.clamp_(min=TINY).log_())

    def stay_probabilities(self, log_emission: Tensor, rows: Samples) -> Tensor:
        transition, filtered = self.probabilities(), self.filter(log_emission, rows, None)[..., :-1]
        came_from_itself = diagonal(transition)[..., None] * filtered / (transition.mT @ filtered).clamp(min=TINY)
        return (came_from_itself * self.infer(log_emission, rows).resp[..., 1:]).sum(1)

    def infer(self, log_emission: Tensor, rows: Samples) -> Posterior:
        return self._scan(log_emission, rows).infer()

    def draw(self, log_emission: Tensor, rows: Samples, uniform: Tensor) -> Tensor:
        return self._scan(log_emission, rows).draw(uniform)

    def decode(self, log_emission: Tensor, rows: Samples) -> Tensor:
        """The Viterbi path."""
        return self._scan(log_emission, rows).decode()


def _with_pull_of_openings(moves: Tensor, openings: Tensor, chain: MarkovLaw) -> Tensor:
    """The openings pull on the transitions of a stationary chain through dπ = π dA (I - A + 1π)⁻¹.

    A constant may be added to a row's gradient, and the one chosen keeps the extra counts positive.
    """
    transition, start = chain.log_transition.exp(), chain.log_initial.exp()[:, None]
    pull = torch.linalg.solve_ex(eye(moves.shape[2], moves) - transition + start, (openings / start).mT).result.mT
    return moves + start.mT * transition * (pull - pull.amin(2, keepdim=True))


@dataclass(frozen=True, eq=False)
class MarkovPart(SwitchingPart):
    """Logits of the transitions. Below them are those of the first regime, unless the chain starts stationary."""

    name = "markov"
    proposals = ("clustered windows", "episodes")
    sequential = True

    estimates_start: bool = False
    starts_evenly: bool = False  # in place of the stationary start, every regime is as likely
    held: bool = False  # the M-step leaves the chain as it is
    pattern: TransitionPattern | None = None

    @classmethod
    def from_options(cls, dims: Dimensions, options: ModelOptions) -> Self:
        return cls(dims, options.weight_prior, options.initial == "estimate", pattern=options.transition_pattern)

    def with_regimes(self, n_regimes: int) -> Self:
        return replace(
            super().with_regimes(n_regimes), pattern=self.pattern if n_regimes == self.dims.n_regimes else None
        )

    @property
    def is_exchangeable(self) -> bool:
        return super().is_exchangeable and self.pattern is None

    def renumbered(self, labels: Tensor, samples: Samples) -> Tensor:
        return labels if self.pattern is None else self.pattern.renumbered(labels, samples.first)

    @cached_property
    def _allowed(self) -> np.ndarray:
        """Which entries of the block are moves that the chain may make."""
        allowed = np.ones(self.shape, dtype=bool)
        allowed[: self.dims.n_regimes] = True if self.pattern is None else self.pattern.allowed
        return allowed

    def _masked(self, block: Tensor, value: float) -> Tensor:
        return block if self.pattern is None else block.where(to_tensor(self._allowed, block.device), value)

    def free(self) -> np.ndarray:
        return self._allowed & (self._allowed.cumsum(1) > 1)  # Softmax ignores a shift.

    def matching(self, parameters: Parameters) -> Self:
        return replace(self, estimates_start=not parameters.switching.of_kind(MarkovLaw).starts_stationary)

    def unbounded(self, parameters: Parameters) -> Self:
        allowed = to_numpy(parameters.switching.of_kind(MarkovLaw).log_transition[0].exp() > 0)
        return replace(self, pattern=TransitionPattern.from_option(allowed, len(allowed), False))

    def refusals(self) -> Mapping[Trait, str]:
        return {
            **super().refusals(),
            Trait.GROUPS: "The rows of a group share one regime, which leaves a chain nothing to switch. For separate "
            'sequences pass lengths; for groups use switching="independent".',
            Trait.ROW_WEIGHTS: "sample_weight has no meaning under Markov switching, where repeating a row would "
            "change the sequence. Repeat whole sequences and pass lengths instead.",
        }

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dims.n_regimes + self.estimates_start, self.dims.n_regimes

    @property
    def states_per_regime(self) -> int:
        return self.dims.n_regimes if self.dims.n_regimes <= _TREE_REGIMES else 1

    def interior(self, block: np.ndarray) -> np.ndarray:
        block = np.where(self._allowed, block, -np.inf)
        # Each row is measured against its likeliest move, since any other may be one that never happens.
        return (block - block.max(1, keepdims=True) > LOG_NEVER) & (
            np.arange(block.shape[1]) != block.argmax(1)[:, None]
        )

    def law(self, block: Tensor) -> MarkovLaw:
        log_transition = self._masked(block, _LOG_ZERO).log_softmax(2).clamp(min=_MIN_LOG_TRANSITION)
        log_transition = self._masked(log_transition, _LOG_ZERO).log_softmax(2)
        if self.estimates_start:
            return MarkovLaw(log_transition[:, :-1], log_transition[:, -1], starts_stationary=False)
        if self.starts_evenly:
            return MarkovLaw(log_transition, torch.zeros_like(block[:, 0]).log_softmax(1), starts_stationary=False)
        return MarkovLaw(log_transition, stationary(log_transition.exp()).clamp(min=TINY).log())

    def initial(self, labelled: LabelStatistics) -> Tensor:
        members = one_hot(labelled.labels, self.dims.n_regimes)
        moves = members[..., :-1] @ members[..., 1:].mT + 1.0
        # First labels are noisy, and noise hides persistence.
        transition = torch.lerp(moves / moves.sum(2, keepdim=True), eye(self.shape[1], moves), _FIRST_PERSISTENCE)
        return pad(transition, (0, 0, 0, int(self.estimates_start)), value=1 / self.shape[1]).log()

    def _logits(self, chain: MarkovLaw) -> Tensor:
        return torch.cat([chain.log_transition, chain.log_initial[:, None]], 1)[:, : self.shape[0]]

    def encode(self, parameters: Parameters, data: StandardizedData) -> Tensor:
        logits = self._logits(parameters.switching.of_kind(MarkovLaw))
        return logits if self.pattern is None else self._masked(logits.clamp(min=_MIN_LOG_TRANSITION), _UNUSED_LOGIT)

    def accumulate(self, law: SwitchingLaw, posterior: Posterior, rows: Samples, n_rows: int) -> Tensor:
        """(M, K + 1, K) expected moves, above the expected openings."""
        assert posterior.transitions is not None
        return torch.cat([posterior.transitions, (posterior.resp @ rows.first.double())[:, None]], 1)

    def m_step(self, block: Tensor, statistics: Statistics) -> Tensor:
        if self.held:
            return block
        moves, chain = statistics.switching[:, : self.shape[0]], statistics.parameters.switching.of_kind(MarkovLaw)
        if chain.starts_stationary:
            moves = _with_pull_of_openings(moves, statistics.switching[:, -1:], chain)
        logits = self._masked((moves + (self.weight_prior + TINY)).log(), _LOG_ZERO).log_softmax(2)
        return self._masked(logits.clamp(min=_MIN_LOG_TRANSITION), _UNUSED_LOGIT)

    def log_prior(self, parameters: Parameters) -> Tensor | float:
        chain = parameters.switching.of_kind(MarkovLaw)
        return self.weight_prior and self.weight_prior * self._masked(self._logits(chain), 0.0).sum((1, 2))

    def regroup(self, block: Tensor, source: Tensor) -> Tensor:
        member = torch.arange(len(block), device=block.device)[:, None, None]
        origins = pad(source, (0, int(self.estimates_start)), value=-1)
        return (block[member, origins[:, :, None], source[:, None]] + log_shares(source)[:, None]).log_softmax(2)

    def for_subsample(self) -> Self:
        """The stretches open in regimes that none of them may enter, and the pull of that makes EM crawl."""
        return replace(self, starts_evenly=True)

    def frozen(self) -> Self:
        return replace(self, held=True)

    def first_labels(self, usual: list[str]) -> list[str]:
        return ["windows", *usual[:3], "windows", *usual[3:]]

    def subsample(self, data: StandardizedData, size: int) -> Ints:
        """Unbroken stretches."""
        length = size // _SUBSAMPLE_STRETCHES
        openings = np.linspace(0, data.samples.n_rows - length, _SUBSAMPLE_STRETCHES).astype(int)
        return (openings[:, None] + np.arange(length)).ravel()

    def bootstrap_weights(self, samples: Samples, rngs: Generators) -> None:
        return None
