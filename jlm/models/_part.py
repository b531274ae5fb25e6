"""The two faces of a part of the model: the object that users hold, and the block of parameters that is fitted.

A new part is one module with three classes. For Markov switching they are:

- `MarkovSwitching`, the public one, with one model's immutable arrays. It provides `_law`, `_part` and `_sample`.
- `MarkovLaw`, with M models' tensors. It provides its densities or inference, `public`, and `rescaled` if it has units.
- `MarkovPart`, with the shape of its block. It provides `shape`, `law`, `initial`, `encode` and `m_step`, and
  `accumulate` if it needs statistics of its own.

The base classes answer everything else as suits the simplest case, so override only what differs. To estimate the
part, pass its class or an instance as the option's value: `JumpRegression(switching=MyPart)`. To release it, enter it
in its folder's table, such as `SWITCHING_LAWS`, export the public class from `jlm`, list it in `_storage.py`, and add
the option's value to the command.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Ints
from jlm.data import StandardizedData
from jlm.models._options import Dimensions, ModelOptions, Trait
from jlm.models._parameters import Parameters
from jlm.models._statistics import LabelStatistics, Statistics

LOG_NEVER = math.log(1e-6)  # a probability below this was on its way to zero when EM stopped
# In standard units. Far below any measured noise, and still 1e7 roundings wide, so exact data has a likelihood.
NOISE_FLOOR = 1e-18
COLLAPSED = 1e-8  # a variance this far below its peers has collapsed, however many rows it holds


class Immutable:
    """Base of frozen dataclasses that hold arrays: equal by value, and still read-only after pickling."""

    __dataclass_fields__: Any

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _values(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Immutable) or type(other) is not type(self):
            return NotImplemented
        return all(map(np.array_equal, self._values().values(), other._values().values()))

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        self._set(**state)


@dataclass(frozen=True, eq=False)
class Part(ABC):
    """One block of a model's unconstrained parameters: an (M, *shape) tensor for M models, in standard units."""

    name: ClassVar[str]  # the value of the option that chooses it
    proposals: ClassVar[tuple[str, ...]] = ()  # the moves that it brings to the search, by their names there
    dims: Dimensions
    known: Any = field(default=None, kw_only=True)  # the user's `PublicPart`, which then takes the place of the block

    @classmethod
    def from_options(cls, dims: Dimensions, options: ModelOptions) -> Self:
        return cls(dims)

    def traits(self) -> Iterable[Trait]:
        return ()

    def refusals(self) -> Mapping[Trait, str]:
        return {}

    def with_regimes(self, n_regimes: int) -> Self:
        return replace(self, dims=self.dims._replace(n_regimes=n_regimes))

    def for_data(self, data: StandardizedData) -> Self:
        """This part, adapted to what the data are like."""
        return self

    def stand_in(self) -> Any:
        """A cheaper part under which the search begins."""
        return self

    def alternatives(self) -> list[Any]:
        """Other parts under which starts are raced too."""
        return []

    def first_labels(self, usual: list[str]) -> list[str]:
        """The kinds of random start that suit it, in the order in which they take turns."""
        return usual

    def matching(self, parameters: Parameters) -> Self:
        """This part, with whatever an earlier fit chose for it."""
        return self

    def unbounded(self, parameters: Parameters) -> Self:
        """For a module of this one model: without the limits that keep a search sound, and with its zeros kept."""
        return self

    def restore(self, data: StandardizedData, parameters: Parameters) -> StandardizedData:
        """`data` with the constants that an earlier fit took from its own."""
        return data

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    def free(self) -> np.ndarray:
        """Which entries of the block are parameters in their own right."""
        return np.ones(self.shape, dtype=bool)

    def interior(self, block: np.ndarray) -> np.ndarray:
        """The free entries that, at one model's `block`, lie inside their range."""
        return self.free()

    def n_parameters(self, parameters: Parameters, data: StandardizedData) -> Tensor | float:
        """Of each of the M models."""
        return int(self.free().sum())

    @abstractmethod
    def initial(self, labelled: LabelStatistics) -> Tensor:
        """The block from which EM starts."""

    @abstractmethod
    def encode(self, parameters: Parameters, data: StandardizedData) -> Tensor:
        """The block that gives these models."""

    @abstractmethod
    def m_step(self, block: Tensor, statistics: Statistics) -> Tensor:
        """A block that lies uphill, and equals `block` exactly where the objective is stationary."""

    def log_prior(self, parameters: Parameters) -> Tensor | float:
        """(M,) what the part adds to the log-likelihood to give the objective."""
        return 0.0

    def regroup(self, block: Tensor, source: Tensor) -> Tensor:
        """This part's block for models whose regime j copies regime source[m, j] of those in `block`.

        By default a block's first axis is the regime, or has length one.
        """
        if block.shape[1] == 1:
            return block.expand(-1, self.shape[0], *block.shape[2:])
        block = block[torch.arange(len(block), device=block.device)[:, None], source]
        return block[:, : self.shape[0]]

    @property
    def spare_rows(self) -> int:
        """The rows that it needs in a regime, beyond those that the regime fits exactly."""
        return 0

    def regime_variances(self, parameters: Parameters) -> Tensor | None:
        """(M, K, ...) variances that each regime has to itself, and could shrink onto a few rows."""
        return None

    def collapsed(self, parameters: Parameters, data: StandardizedData) -> Tensor | None:
        """(M, K or 1) regimes that are degenerate in some other way."""
        return None

    def cautions(self, parameters: Parameters) -> Iterator[str]:
        """What the user of one fitted model should be warned of."""
        return iter(())


class EmptyBlock:
    """Comes before the base class of a part that has nothing to estimate."""

    @property
    def shape(self) -> tuple[int, ...]:
        return 1, 0

    def initial(self, labelled: LabelStatistics) -> Tensor:
        return labelled.counts[:, :0]

    def encode(self, parameters: Parameters, data: StandardizedData) -> Tensor:
        return parameters.coef[:, :0]

    def m_step(self, block: Tensor, statistics: Statistics) -> Tensor:
        return block


class PublicPart(Immutable, ABC):
    """A part as users build and read it."""

    @abstractmethod
    def _part(self, dims: Dimensions) -> Part:
        """The part that would estimate it."""

    def _holding(self, dims: Dimensions) -> Any:
        """The part that holds it fixed."""
        return replace(self._part(dims), known=self)

    @abstractmethod
    def _fits(self, dims: Dimensions) -> bool:
        """Whether its shapes suit a model of these dimensions."""

    def _summary(self, dims: Dimensions, columns: list[str], labels: Ints) -> list[str]:
        """Its paragraph in the summary of a fit to these columns, if it has one."""
        return []
