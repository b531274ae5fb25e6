"""What inference asks of a batch of M models. Each part answers with a class of its own."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

import torch
from scipy.special import chdtri
from torch import Tensor

from jlm._tensors import best_of
from jlm.data import Samples
from jlm.models._components import Components
from jlm.models._scores import Tally

_Kind = TypeVar("_Kind")


class Density(Protocol):
    """The densities of C components, or of the K regimes that they make up, on n rows."""

    @property
    def log_density(self) -> Tensor:
        """(M, C or K, n)."""
        ...

    def tally(self, weights: Tensor) -> Tally:
        """What the M-steps need of each component, for weights of the shape of `log_density`. To be called last."""
        ...

    def expected_inputs(self) -> Tensor:
        """(M, C or K, Nd, n) E[d | z]."""
        ...


class Posterior(NamedTuple):
    """What a switching law concludes from (M, K, n) log-emissions."""

    log_evidence: Tensor  # (M, n) log p(z_n | earlier rows)
    resp: Tensor  # (M, K, n) p(k_n | all rows)
    transitions: Tensor | None = None  # (M, K, K) expected counts, for a chain

    @classmethod
    def of_joint(cls, log_joint: Tensor) -> Self:
        resp = log_joint.softmax(1)
        # The normaliser, read off the likeliest regime: this saves logsumexp's second round of exponentials.
        return cls(log_joint.amax(1).sub_(resp.amax(1).log_()), resp)


class Law(ABC):
    """One part of M models, as tensors."""

    @abstractmethod
    def public(self, member: int) -> Any:
        """One member, as the immutable object that users see."""

    def rescaled(self, center: Tensor, scale: Tensor) -> Self:
        """The same law for the data center + scale · z, both (M, P)."""
        return self

    def repeated(self, n_members: int) -> Self:
        """The law of one model as that of so many."""
        law: Any = self
        tensors = {own.name: value for own in fields(law) if isinstance(value := getattr(law, own.name), Tensor)}
        return replace(law, **{name: value.expand(n_members, *value.shape[1:]) for name, value in tensors.items()})

    def of_kind(self, kind: type[_Kind]) -> _Kind:
        """This law, to the part that made it."""
        if not isinstance(self, kind):
            raise ValueError(f"The model holds a {type(self).__name__}, and the options call for a {kind.__name__}.")
        return self


class SwitchingLaw(Law):
    """It takes a table of log-emissions and knows nothing of their source."""

    sequential: ClassVar[bool] = False  # it must see all rows at once
    conditions_on_inputs: ClassVar[bool] = False  # it gives p(k | x), and not p(k)
    confines: ClassVar[bool] = False  # each regime owns a region of the true inputs

    @property
    def row_cost(self) -> int:
        """Elements of working memory for each row."""
        return 0

    def confine(self, gaussians: Any) -> Density:
        """The components' densities, times the probability that their true inputs lie in their regime's region."""
        return gaussians

    @abstractmethod
    def log_evidence(self, log_emission: Tensor, rows: Samples) -> Tensor:
        """(M, n) log p(z_n | earlier rows). Twice differentiable."""

    @abstractmethod
    def infer(self, log_emission: Tensor, rows: Samples) -> Posterior: ...

    @abstractmethod
    def decode(self, log_emission: Tensor, rows: Samples) -> Tensor:
        """The (M, n) likeliest labels."""

    def draw(self, log_emission: Tensor, rows: Samples, uniform: Tensor) -> Tensor:
        """(M, n) labels drawn from their posterior, with (n,) uniform draws."""
        return (self.infer(log_emission, rows).resp.cumsum(1)[:, :-1] <= uniform).sum(1)

    def filter(self, log_emission: Tensor, rows: Samples, previous: Tensor | None) -> Tensor:
        """(M, K, n) p(k_n | rows so far), given the (K,) probabilities of the row before the first."""
        raise ValueError("Only Markov switching links a row to the past. Use responsibilities instead.")

    def stay_probabilities(self, log_emission: Tensor, rows: Samples) -> Tensor:
        """(M, n - 1) p(k_n = k_{n-1} | all rows)."""
        resp = self.infer(log_emission, rows).resp
        stays = (resp[..., 1:] * resp[..., :-1]).sum(1)
        return stays if rows.groups is None else stays.masked_fill(rows.groups.diff() == 0, 1.0)

    def log_predicted(self, log_emission: Tensor, rows: Samples) -> Tensor:
        """(M, K, n) log p(k_n | earlier rows), under a sequential law."""
        raise NotImplementedError

    def probabilities(self) -> Tensor | None:
        """The (M, ...) probabilities that get a standard error, if the law has any."""
        return None

    def with_probabilities(self, probabilities: Any) -> Self:
        """The inverse of that."""
        raise NotImplementedError


class PointwiseLaw(SwitchingLaw):
    """A switching law under which rows are independent."""

    @abstractmethod
    def log_weights(self, rows: Samples) -> Tensor:
        """(M, K, n or 1) log p(k_n), before y_n is seen."""

    def log_evidence(self, log_emission: Tensor, rows: Samples) -> Tensor:
        return (log_emission + self.log_weights(rows)).logsumexp(1)

    def infer(self, log_emission: Tensor, rows: Samples) -> Posterior:
        return Posterior.of_joint(log_emission + self.log_weights(rows))

    def decode(self, log_emission: Tensor, rows: Samples) -> Tensor:
        return best_of(log_emission + self.log_weights(rows), 1)


class InputLaw(Law):
    """The distribution of the true inputs: G Gaussian components in each regime, so C = K·G in all.

    The answers here are those for G = 1, where the components are the regimes.
    """

    mean: Tensor  # (M, C or 1, Nd, 1)
    root: Tensor  # (M, C or 1, Nd, Nd), Σ_d = root @ rootᵀ

    @property
    def n_components(self) -> int:
        """G."""
        return 1

    @property
    def depends_on_regime(self) -> bool:
        return self.mean.shape[1] > 1

    def per_component(self, values: Tensor) -> Tensor:
        """(M, K or 1, ...) values of the regimes as (M, C or 1, ...)."""
        return values

    def sum_by_regime(self, values: Tensor, dim: int = 1) -> Tensor:
        """Values of the C components, summed to those of the K regimes."""
        return values

    @property
    def log_component_weights(self) -> Tensor | None:
        """(M, C, 1) log p(component | regime)."""
        return None

    def in_use(self) -> Tensor | None:
        """(M, K·g) places among the C components, g for each regime, that hold all the weight. None for all."""
        return None

    def mix(self, components: Density) -> Density:
        """The regimes' densities, from the weighed ones of their components, or of those in use."""
        return components

    def without_evidence_of_x(self, log_density: Tensor, of_x: Callable[[], Tensor]) -> Tensor:
        """log p(z | k) as log p(x) p(y | x, k), for a gate. `of_x` gives the components' (M, C, n) weighed log p(x)."""
        return log_density

    def pooled(self) -> "InputLaw":
        """One Gaussian for each regime, with its mean and covariance."""
        return self


class TailLaw(Law):
    """How the noise's level varies from row to row. In this base class it does not, and the noise is Gaussian."""

    is_gaussian: ClassVar[bool] = True

    def public(self, member: int) -> Any:
        return None

    def n_scales(self, samples: Samples, exact_inputs: Callable[[], bool]) -> int:
        """The Gaussians that each component becomes on these rows."""
        return 1

    def split(self, components: Components, n_scales: int) -> Components:
        """Those Gaussians."""
        return components

    def density(self, gaussians: Any, n_scales: int) -> Density:
        """The components' densities, from the `Gaussians` of `split`."""
        return gaussians

    def bound(self, n_outputs: int, level: float) -> Tensor | float:
        """(M, 1) what a row's squared whitened residual exceeds with probability `level`."""
        return chdtri(n_outputs, level)

    def reported(self) -> dict[str, Tensor]:
        """What gets a standard error."""
        return {}


class OutlierLaw(Law):
    """Gross errors. This base class has none."""

    is_present: ClassVar[bool] = False

    def public(self, member: int) -> Any:
        return None

    def log_density(self, rows: Samples) -> Tensor:
        """(M or 1, n) of a gross error."""
        return torch.full_like(rows.z[:, -1], -torch.inf)

    def contaminate(self, log_density: Tensor, rows: Samples) -> tuple[Tensor, Tensor | None]:
        """(M, K, n) log p(z_n | k) with the gross errors, and the probability that the row is not one."""
        return log_density, None

    def accumulate(self, rows: Samples, resp: Tensor) -> Tensor | None:
        """What the M-step needs from a run of rows, given their (M, K, n) probabilities of being ordinary."""
        return None

    def true_values(self, rows: Samples) -> Tensor:
        """(M or 1, P, n) what stands for the true values of a gross error."""
        return rows.z[:, :-1]
