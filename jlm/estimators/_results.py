"""From the engine's optima to what an estimator stores: ordered regimes, labels and true inputs."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Floats, Ints
from jlm._complex import from_real_form, from_real_maps
from jlm._tensors import to_numpy, to_tensor
from jlm._text import Table
from jlm.data import Samples, StandardizedData
from jlm.diagnostics import optima_table
from jlm.initializers import Subspaces
from jlm.models import JumpLinearModel, ModelFamily, Parameters, decide, decode
from jlm.refinement import Optima, Stop, e_step
from jlm.search import Candidates, FamilyFit


class SearchRecord(NamedTuple):
    """What the review of a fit needs to know of the search on its one data set."""

    fitted_to: tuple[Floats, Floats, dict[str, Any]]  # X, Y and whatever else was given
    target: ModelFamily  # what was searched for
    finished: list[Candidates]  # the fits, and the contenders that they beat
    others: list[Candidates]  # every run on all rows that stayed in its race
    candidates: list["FitResult"]  # of a search over K


@dataclass(frozen=True, eq=False)
class FitResult:
    """The fits of B data sets in one family, in standard units."""

    family: ModelFamily
    data: StandardizedData
    vector: Tensor  # (B, n)
    labels: Tensor  # (B, N)
    inputs: Tensor  # (B, N, Nd), in the user's units
    details: dict[str, Any] = field(default_factory=dict)  # further attributes, B values each
    optima: Optima | None = None  # of an iterative fit
    record: SearchRecord | None = None
    decoded_with: Parameters | None = None  # those of `vector`, whose whitening is then at hand
    searched: Any = None  # every run of the search, and the (B,) numbers that these data sets have there

    @property
    def chose_order(self) -> bool:
        return bool(self.record and self.record.candidates)

    @cached_property
    def standard_parameters(self) -> Parameters:
        return self.decoded_with or self.family.parameters(self.vector, self.data)

    @cached_property
    def parameters(self) -> Parameters:
        """In the user's units."""
        return self.standard_parameters.in_user_units(self.data)

    @cached_property
    def search_table(self) -> Table:
        """The optima that this fit of one data set beat."""
        assert self.record is not None
        assert self.optima is not None

        def compared(runs: list[Candidates]) -> list[Candidates]:
            return [
                own for own in runs if "selection_" in self.details or own.family.n_regimes == self.family.n_regimes
            ]

        winner = Candidates(self.family, self.optima)
        return optima_table(winner, self.data, compared(self.record.finished), compared(self.record.others))

    @cached_property
    def estimates(self) -> dict[str, Any]:
        """The attributes that are cheap for a whole batch, B values each."""
        coef, intercept = self.parameters.coef, self.parameters.intercept
        if not self.vector.isfinite().all():
            raise ValueError(
                f"No finite fit of {self.family.n_regimes} regimes was found. The data are degenerate for "
                "this model: look for repeated rows and exact columns, or fit fewer regimes."
            )
        maps, inputs = to_numpy(coef), to_numpy(self.inputs)
        offsets = np.zeros(coef.shape[:3]) if intercept is None else to_numpy(intercept[..., 0])
        if self.data.is_complex:
            maps, offsets, inputs = from_real_maps(maps), from_real_form(offsets), from_real_form(inputs)
        return {
            "coef_": maps,
            "intercept_": offsets,
            "labels_": to_numpy(self.labels),
            "inputs_": inputs,
        } | self.details


def lead_of_more_regimes(evidence: Any) -> float:
    """For each candidate K's, in ascending order: how far the best of the others is ahead of the first."""
    values = [-np.inf if np.isnan(value) else float(value) for value in evidence]
    return max(values[1:], default=np.nan) - values[0]


class Fit(Protocol):
    """What an estimator finds on one data set."""

    @property
    def result(self) -> Any:
        """What its review reads."""

    def estimates(self) -> dict[str, Any]:
        """The attributes that a study scores."""

    def attributes(self) -> dict[str, Any]:
        """All of them."""

    def statistic(self) -> float:
        """If it chose K, the `lead_of_more_regimes`, and otherwise NaN."""


class SingleFit(NamedTuple):
    """One data set's place in a result."""

    result: FitResult
    member: int
    lead: float = np.nan  # of more regimes, if a criterion chose this fit

    def statistic(self) -> float:
        return self.lead

    def model(self) -> JumpLinearModel:
        model = JumpLinearModel._from_parameters(self.result.parameters, self.member)
        known = {name.replace("inputs", "input_model"): part for name, part in self.result.family.known.items()}
        model = replace(model, **known) if known else model
        return model._from_real_form() if self.result.data.is_complex else model

    @property
    def score(self) -> float:
        assert self.result.optima is not None
        return float(Candidates(self.result.family, self.result.optima).score[self.member])

    def n_parameters(self) -> float:
        result, one = self.result, slice(self.member, self.member + 1)
        return result.family.n_parameters(result.vector[one], result.data.sets(one))

    def density_size(self) -> float:
        """The parameters that a learned density of x has beyond those of one Gaussian."""
        family, one = self.result.family, slice(self.member, self.member + 1)
        if not family.inputs.is_learned:
            return 0.0
        data = self.result.data.sets(one)
        size = family.inputs.n_parameters(family.parameters(self.result.vector[one], data), data)
        return float(size) - data.n_inputs * (data.n_inputs + 3) / 2

    def estimates(self) -> dict[str, Any]:
        return {name: values[self.member] for name, values in self.result.estimates.items()}

    def attributes(self) -> dict[str, Any]:
        found = self.estimates()
        if self.result.record is not None:
            found["search_"] = self.result.search_table
        return found | {
            "switch_times_": switches_within(found["labels_"], self.result.data.samples),
            "model_": self.model(),
            "n_regimes_": self.result.family.n_regimes,
            "n_parameters_": self.n_parameters(),
        }


def switches_within(labels: Ints, samples: Samples) -> Ints:
    """A new sequence or group may well begin in another regime, and that is no switch."""
    times = np.flatnonzero(labels[1:] != labels[:-1]) + 1
    times = times[~to_numpy(samples.first)[times]]
    return times if samples.groups is None else times[np.diff(to_numpy(samples.groups))[times - 1] == 0]


def canonical_order(family: ModelFamily, vector: Tensor) -> Tensor:
    """(B, K) regimes by ascending Θ[0, 0], ties broken by the further entries and then by the intercept."""
    sides = family.regimes.maps(family.block(vector, "regimes"))
    keys = to_numpy(torch.cat([side.flatten(2) for side in sides if side is not None], 2))
    # Rounded in standard units, so that entries which are equal in truth do not order by their rounding error.
    return to_tensor(np.lexsort(np.moveaxis(keys.round(10), 2, 0)[::-1]), vector.device)


def _result(fit: FamilyFit, record: SearchRecord | None, runs: list[Candidates]) -> FitResult:
    family, sets, data, optima = fit
    regimes = family.regimes.enforced(family.block(optima.vector, "regimes"), data)
    optima = replace(optima, vector=family.with_blocks(optima.vector, regimes=regimes))
    if data.samples.labels is None and family.regimes.are_exchangeable:
        order = canonical_order(family, optima.vector)
        if not family.is_exchangeable:  # A known part numbers the regimes, unless it treats them all alike.
            own, ordered = (e_step(family, data, v)[0] for v in (optima.vector, family.regroup(optima.vector, order)))
            order = order.where(torch.isclose(own, ordered, rtol=1e-12)[:, None], order.sort().values)
        optima = optima.reordered(family, order)
    parameters, offset = family.parameters(optima.vector, data), data.log_jacobian()
    if optima.labels is None:
        labels, inputs = decode(parameters, data.samples, standardized=True)
    else:  # Hard labels: the inputs are projections, and the objective is of the residuals alone.
        subspaces = Subspaces(parameters.coef, parameters.intercept, data.noise_shape)
        labels, inputs, offset = optima.labels, subspaces.project(data, optima.labels), 0 * offset
    if (symbols := family.inputs.symbols) is None:
        inputs = data.restore_inputs(inputs)
    else:
        inputs = to_tensor(symbols, inputs.device)[decide(parameters, data.samples, standardized=True)]
    reasons = np.where(optima.sound, np.where(optima.stop == Stop.CONVERGED, "converged", "max_iter"), "collapsed")
    details = {
        "converged_": (reasons == "converged").tolist(),
        "stop_reason_": reasons.tolist(),
        "start_": optima.start,
        "n_iter_": [len(history) - 1 for history in optima.history],
        "history_": [history - shift for history, shift in zip(optima.history, offset, strict=True)],
    }
    return FitResult(
        family,
        data,
        optima.vector,
        labels,
        inputs,
        details,
        optima,
        record,
        parameters,
        (runs, sets),
    )


def single_fits(fits: list[FamilyFit], record: SearchRecord | None, runs: list[Candidates]) -> list[SingleFit]:
    """One for each data set, in order."""
    found: dict[int, SingleFit] = {}
    for fit in fits:
        result = _result(fit, record, runs)
        found.update((place, SingleFit(result, member)) for member, place in enumerate(fit.sets.tolist()))
    return [found[place] for place in range(len(found))]
