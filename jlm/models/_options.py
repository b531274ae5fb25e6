"""What a user can ask of a model, and how parts refuse what they cannot serve."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

from jlm.data import NoiseRatio
from jlm.models._constraints import Constraints


class Dimensions(NamedTuple):
    n_regimes: int
    n_inputs: int
    n_outputs: int

    def real_form(self) -> "Dimensions":
        return Dimensions(self.n_regimes, 2 * self.n_inputs, 2 * self.n_outputs)


@dataclass(frozen=True)
class ModelOptions:
    """The options of `JumpRegression` that describe the model. Each part reads those that concern it."""

    fit_intercept: bool = False
    noise_ratio: NoiseRatio = field(default_factory=NoiseRatio)
    noise: Any = "shared"  # a name, or a known Noise; likewise the other parts
    noise_power: Any = 0.0  # or "auto"
    tails: Any = "gaussian"
    input_model: Any = "shared"
    n_input_components: int | None = None  # None lets the fit choose
    exact_inputs_may_tell: bool = False  # the regime, under input_model="auto"
    switching: Any = "independent"
    gate: str = "kernel"
    outliers: Any = False
    weight_prior: float = 0.0
    initial: str = "stationary"  # or "estimate", for a chain's first regime
    transition_pattern: Any = None  # (K, K) the moves that a chain may make
    constraints: Constraints | None = None
    error_bars: bool = False  # the rows have them, and `noise` is the intrinsic scatter


class Trait(Enum):
    """Something about a fit or its data that not every part can serve."""

    COMPLEX = auto()
    ERROR_BARS = auto()
    GROUPS = auto()
    HARD_LABELS = auto()
    MISSING_CELLS = auto()  # gaps are allowed
    MISSING_INPUTS = auto()  # X has some
    REGIME_INPUTS = auto()  # each regime has its own distribution of x
    ROW_WEIGHTS = auto()
    WEIGHT_PRIOR = auto()


class Combinable(Protocol):
    def traits(self) -> Iterable[Trait]:
        """What it brings."""
        ...

    def refusals(self) -> Mapping[Trait, str]:
        """What it cannot serve, each with the reason and the remedy."""
        ...


def check_combination(members: Iterable[Combinable], traits: Mapping[Trait, Any]) -> None:
    """The one place where a combination is refused. `traits` says which of them the data have."""
    members = list(members)
    present = {trait for trait, holds in traits.items() if holds}.union(*(member.traits() for member in members))
    for member in members if present else ():
        for trait, reason in member.refusals().items():
            if trait in present:
                raise ValueError(reason)


def needs_em(option: str) -> str:
    """The reason for refusing hard labels."""
    return (
        f'{option} needs the mixture\'s likelihood, and method="hard" maximises the joint likelihood of Θ, D '
        'and the labels instead. Use method="em".'
    )
