"""Fits of one form, and their score: that of the search, less a prior that favours plain forms."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from jlm._checks import Floats, Ints
from jlm._tensors import TINY, diagonal, to_numpy, to_tensor
from jlm.forms._form import EQUAL, ESTIMATED, Form, Freedom
from jlm.forms._hints import Hints, hints
from jlm.forms._ratio import MOST_NOISE, noise_share
from jlm.models import Parameters, decode
from jlm.search import CLOSE, Carried, FamilyFit

_PRIOR_ROWS = 4.0  # the parameter of the prior on the regimes' shares, as in the posterior's default
_SINGULAR = 1e-6  # of a residual's variance: the share that the residuals of the outputs before it leave
_FAR = 12.0  # median absolute deviations, which is eight of a Gaussian


@dataclass(frozen=True, eq=False)
class FormFits:
    """The best fits of one form and one K on b data sets, all in one family."""

    form: Form
    freedom: Freedom
    fit: FamilyFit
    sets: Ints  # their places in the whole batch
    chooses_order: bool

    @property
    def n_regimes(self) -> int:
        return self.fit.family.n_regimes

    @cached_property
    def parameters(self) -> Parameters:
        return self.fit.family.parameters(self.fit.optima.vector, self.fit.data)

    @cached_property
    def ratio_charge(self) -> Floats:
        """(b,). Equal noise is free where it is plausible, and exact inputs are where it is not."""
        (family, _, data, _), measured = self.fit, self.freedom.measured
        may_be_equal = EQUAL in self.freedom.noise_ratio
        if not any(measured) or (family.noise.exact_inputs and not may_be_equal):
            return np.zeros(len(self.sets))
        is_plausible = noise_share(self.parameters, data, measured) <= MOST_NOISE
        if family.noise.exact_inputs:
            return np.where(is_plausible, CLOSE, 0.0)
        charge = np.where(is_plausible, 0.0, CLOSE)
        if not family.noise.trades_sides:
            return charge
        # A ratio that is estimated passes for noise by regime or by column, and misleads more if it is wrong.
        return charge + CLOSE * (1 + family.noise.estimates_ratio) + self._density_charge()

    def _density_charge(self) -> Floats | float:
        """BIC's, for a density that all regimes share. Where the noise may move onto x, it can describe y instead."""
        family, _, data, _ = self.fit
        if not family.inputs.is_learned or (family.inputs.depends_on_regime and self.n_regimes > 1):
            return 0.0
        size = family.inputs.n_parameters(self.parameters, data) - data.n_inputs * (data.n_inputs + 3) / 2
        return to_numpy(size * data.samples.total_weight.log() / 2).clip(min=0.0)

    @cached_property
    def charges(self) -> Floats:
        """(b,). Each departure from plain noise must be twenty times likelier, so the plainer form wins a near tie."""
        return CLOSE * self.form.n_departures + self.ratio_charge + self._charge_for_small_regimes()

    @cached_property
    def shares(self) -> Floats:
        """(b, K) of the rows that are in any regime."""
        counts = to_numpy(self.fit.optima.counts).clip(min=TINY)
        return counts / counts.sum(1, keepdims=True)

    def _charge_for_small_regimes(self) -> Floats | float:
        """Where a few rows could be outliers instead: a Dirichlet prior on the shares, relative to its peak."""
        if not (self.chooses_order and self.freedom.outliers):
            return 0.0
        return -(_PRIOR_ROWS - 1) * np.log(self.n_regimes * self.shares).sum(1)

    @cached_property
    def scores(self) -> Floats:
        assert self.fit.optima.score is not None
        return self.fit.optima.score - self.charges

    @cached_property
    def sound(self) -> np.ndarray:
        """(b,). A chosen noise is not, if it wins by making one output a function of the other columns."""
        sound = self.fit.optima.sound
        if not (self.form.has_unlike_outputs or self.form.noise_ratio == ESTIMATED):
            return sound
        root = self.parameters.pooled().whitening.output_root
        own_share = diagonal(root).square() / root.square().sum(3)
        return sound & to_numpy((own_share > _SINGULAR).flatten(1).all(1))

    @cached_property
    def has_far_inputs(self) -> np.ndarray:
        """(b,) some row lies so far out in x that a regime could be turning to pass through it."""
        x = self.fit.data.samples.x
        distance = (x - x.median(2, keepdim=True).values).abs()
        typical = distance.median(2, keepdim=True).values
        return to_numpy(((distance > _FAR * typical) & (typical > 0)).flatten(1).any(1))

    @cached_property
    def labels(self) -> Tensor:
        """(b, N)."""
        return decode(self.parameters, self.fit.data.samples, standardized=True).labels

    def carried(self, members: list[int], n_regimes: int) -> Carried:
        """Some of these fits as starts for their largest regimes. The rows of any others begin as outliers."""
        (family, _, data, optima), index = self.fit, to_tensor(members, self.labels.device)
        if n_regimes < self.n_regimes:
            ranks = (-self.shares[members]).argsort(1).argsort(1)
            numbers = np.pad(np.where(ranks < n_regimes, ranks, -1), ((0, 0), (1, 0)), constant_values=-1)
            labels = to_tensor(numbers, index.device).gather(1, self.labels[index] + 1)
            return Carried(n_regimes, self.sets[members], labels)
        with_density = None
        if family.inputs.is_learned:
            own = data.constants(np.array(members))
            with_density = family.parameters(optima.vector[index], own).in_user_units(own)
        return Carried(n_regimes, self.sets[members], self.labels[index], with_density)

    @cached_property
    def hints(self) -> Hints:
        return hints(self.parameters, self.fit.data, self.fit.family.inputs.is_learned)

    @cached_property
    def rests_on_floor(self) -> np.ndarray:
        """(b,) the noise of some output is as low as its ties allow."""
        floor = self.fit.data.variance_floor
        if floor is None:
            return np.zeros(len(self.sets), dtype=bool)
        return to_numpy((self.parameters.own_output_var <= (1 + 1e-6) * floor[:, None]).flatten(1).any(1))


class Entry(NamedTuple):
    """One data set's fit of one form and one K."""

    fits: FormFits
    member: int

    @property
    def form(self) -> Form:
        return self.fits.form

    @property
    def n_regimes(self) -> int:
        return self.fits.n_regimes

    @property
    def score(self) -> float:
        return float(self.fits.scores[self.member])

    @property
    def sound_score(self) -> float:
        return self.score if self.fits.sound[self.member] else -np.inf

    def in_words(self) -> str:
        """What the data chose for this fit, apart from K."""
        inputs, words = self.fits.fit.family.inputs, self.form.in_words()
        if inputs.depends_on_regime and self.n_regimes > 1:
            words.append("x tells the regime")
        return ", ".join(words) or "as stated"
