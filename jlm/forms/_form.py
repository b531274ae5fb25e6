"""A form of the model, and what is open to choice in it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

EQUAL, EXACT, ESTIMATED = 1.0, 0.0, "auto"  # the values of `noise_ratio` in a form

PAPER: Mapping[str, Any] = {
    "fit_intercept": False,
    "noise_ratio": EQUAL,
    "noise": "shared",
    "noise_power": 0.0,
    "tails": "gaussian",
    "outliers": False,
}
_IN_WORDS = {
    ("fit_intercept", False): "no intercepts",
    ("fit_intercept", True): "intercepts",
    ("noise_ratio", EQUAL): "noisy inputs",
    ("noise_ratio", EXACT): "exact inputs",
    ("noise_ratio", ESTIMATED): "estimated noise ratio",
    ("noise", "per_regime"): "noise by regime",
    ("noise", "per_channel"): "noise by column",
    ("noise", "full"): "correlated noise",
    ("noise", "per_regime_full"): "correlated noise by regime",
    ("noise_power", "auto"): "growing noise",
    ("tails", "student"): "heavy tails",
    ("outliers", True): "outliers",
    ("below_floor", True): "noise below the outputs' resolution",
}


class Form(NamedTuple):
    """The values of JumpRegression's options that were left open. One that is not open is None."""

    fit_intercept: bool | None = None
    noise_ratio: float | str | None = None  # of the inputs that may be noisy
    noise: str | None = None
    noise_power: float | str | None = None
    tails: str | None = None
    outliers: bool | None = None
    below_floor: bool = False  # the noise may go below the floor that tied outputs set

    @property
    def has_noise_by_regime(self) -> bool:
        return self.noise in ("per_regime", "per_regime_full")

    @property
    def has_unlike_outputs(self) -> bool:
        return self.noise in ("per_channel", "full", "per_regime_full")

    @property
    def n_departures(self) -> int:
        """From noise that is Gaussian, independent, and alike in all rows and outputs."""
        grows, has_tails = self.noise_power == "auto", self.tails == "student"
        return sum([self.has_noise_by_regime, self.has_unlike_outputs, grows, has_tails, bool(self.outliers)])

    @property
    def cost(self) -> tuple[bool, bool, bool, str]:
        """A key that sorts forms by the time that they take to fit, and always in the same order."""
        grows = self.noise_power == "auto"
        is_dear = self.noise_ratio != EXACT if grows else self.noise_ratio == ESTIMATED
        return grows, is_dear, bool(self.outliers), repr(self)

    def in_words(self) -> list[str]:
        return [_IN_WORDS[item] for item in self._asdict().items() if item in _IN_WORDS]


class Freedom(NamedTuple):
    """The values that each option may take on one data set. An option without any is not open."""

    fit_intercept: tuple[bool, ...] = ()
    noise_ratio: tuple[float | str, ...] = ()
    noise: tuple[str, ...] = ()
    noise_power: tuple[float | str, ...] = ()
    tails: tuple[str, ...] = ()
    outliers: tuple[bool, ...] = ()
    # While the noise ratio is open:
    measured: tuple[bool, ...] = ()  # for each input, that it may be noisy
    has_smooth_inputs: bool = False  # under a chain, whose score then cannot compare noisy inputs with exact ones

    @property
    def open_options(self) -> list[str]:
        return [name for name in PAPER if getattr(self, name)]

    def allows(self, form: Form) -> bool:
        return all(getattr(form, name) in (getattr(self, name) or (None,)) for name in PAPER)

    def includes(self, options: Mapping[str, Any] | None) -> bool:
        """Whether the fit was free to take these options."""
        return bool(options) and all(value in getattr(self, name, ()) for name, value in (options or {}).items())

    def options(self, form: Form) -> dict[str, Any]:
        """The form as a user would state it."""
        options = {name: getattr(form, name) for name in self.open_options}
        if form.noise_ratio and not all(self.measured):
            options["noise_ratio"] = [form.noise_ratio if is_measured else EXACT for is_measured in self.measured]
        return options
