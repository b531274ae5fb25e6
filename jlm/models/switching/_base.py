"""What every switching law must do, with the answers that hold where rows are independent."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Floats, Generators, Ints
from jlm._tensors import to_numpy
from jlm.data import Samples, StandardizedData
from jlm.models._laws import Posterior, SwitchingLaw
from jlm.models._options import Dimensions, ModelOptions, Trait, needs_em
from jlm.models._part import Part, PublicPart


def draw(probabilities: Floats, uniform: Floats) -> Ints:
    """Invert the distribution functions of (..., K) probabilities at uniform draws."""
    return (probabilities.cumsum(-1)[..., :-1] <= uniform[..., None]).sum(-1)


def log_shares(source: Tensor) -> Tensor:
    """(M, K') each copy's share of its regime, where regime j copies regime source[m, j]."""
    return -(source[:, :, None] == source[:, None]).sum(2).double().log()


@dataclass(frozen=True, eq=False)
class SwitchingPart(Part):
    sequential: ClassVar[bool] = False  # the rows' order matters, so they cannot be taken apart
    conditions_on_inputs: ClassVar[bool] = False  # the regime is drawn given x, and so cannot shape x
    weight_prior: float = 0.0

    @classmethod
    def from_options(cls, dims: Dimensions, options: ModelOptions) -> Self:
        return cls(dims, options.weight_prior)

    def traits(self) -> Iterable[Trait]:
        return (Trait.WEIGHT_PRIOR,) if self.weight_prior else ()

    def refusals(self) -> Mapping[Trait, str]:
        return {Trait.HARD_LABELS: needs_em(f'switching="{self.name}"')}

    def free(self) -> np.ndarray:
        free = super().free()
        free[..., 0] = False  # Softmax ignores a shift.
        return free

    @property
    def is_exchangeable(self) -> bool:
        """It treats all regimes alike."""
        return not self.known

    def renumbered(self, labels: Tensor, samples: Samples) -> Tensor:
        """(B, S, N) first labels, with the numbers that suit this part best."""
        return labels

    @abstractmethod
    def law(self, block: Tensor) -> SwitchingLaw: ...

    @abstractmethod
    def accumulate(self, law: SwitchingLaw, posterior: Posterior, rows: Samples, n_rows: int) -> Tensor:
        """What `m_step` needs from one run of the `n_rows` rows. The runs are summed."""

    @property
    def states_per_regime(self) -> int:
        """How many tables of the emissions' size its inference holds."""
        return 1

    def tuned(self, data: StandardizedData, log_emission: Callable[[StandardizedData], Tensor]) -> tuple[Self, Tensor]:
        """What replaces the `stand_in` on one data set, and its first block, given (1, K, n) emissions on any rows."""
        raise NotImplementedError

    def for_subsample(self) -> Self:
        """The part under which runs are compared on a `subsample`. Its blocks serve this one too."""
        return self

    def frozen(self) -> Self:
        """This part, with an M-step that leaves alone whatever a `subsample` would distort."""
        return self

    def subsample(self, data: StandardizedData, size: int) -> Ints:
        """About `size` rows that can stand for all."""
        return data.spread_rows(size)

    def bootstrap_weights(self, samples: Samples, rngs: Generators) -> Floats | None:
        """(B, N) how often each row is drawn for each replicate, or None if replicates must be simulated."""
        weight = np.ones(samples.n_rows) if samples.weight is None else to_numpy(samples.weight[0])
        n_draws = max(round(weight.sum()), np.count_nonzero(weight))
        return np.stack([rng.multinomial(n_draws, weight / weight.sum()) for rng in rngs]) * weight.sum() / n_draws


class Switching(PublicPart):
    """A switching law, as users build and read it."""

    @property
    @abstractmethod
    def n_regimes(self) -> int: ...

    @abstractmethod
    def _part(self, dims: Dimensions) -> SwitchingPart: ...

    @abstractmethod
    def _law(self, device: torch.device) -> SwitchingLaw: ...

    @abstractmethod
    def _sample(self, uniform: Floats, first: np.ndarray, X: Floats | None = None) -> Ints:
        """(N,) labels from uniform draws. `first` flags the openings; a law that conditions on X is given it."""

    def _fits(self, dims: Dimensions) -> bool:
        return self.n_regimes == dims.n_regimes

    def _shares(self) -> Floats | None:
        """(K,) the regimes' shares of the rows in the long run, if the law alone decides them."""
        return None

    def _start(self) -> Floats:
        """(K,) the probabilities of a sequence's first regime."""
        shares = self._shares()
        assert shares is not None
        return shares

    def _given_inputs(self, X: Floats) -> Floats:
        """(N, K) p(k | x), under a law that conditions on the inputs."""
        raise NotImplementedError

    def _transition_matrix(self) -> Floats:
        raise AttributeError(f"{type(self).__name__} has no transition matrix.")
