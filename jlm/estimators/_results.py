"""From the engine's optima to what an estimator stores: ordered regimes, labels and true inputs."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from jlm._checks import Ints
from jlm._complex import from_real_form, from_real_maps
from jlm._tensors import to_numpy, to_tensor
from jlm._text import Table
from jlm.data import Samples, StandardizedData
from jlm.diagnostics import optima_table
from jlm.estimators._evidence import check_sound, selection_table
from jlm.forms import Choice, Entry, FormFits, shifts_over_ratios
from jlm.initializers import Subspaces
from jlm.models import JumpLinearModel, ModelFamily, Parameters, decide, decode
from jlm.refinement import Optima, Stop, e_step
from jlm.search import Candidates, FamilyFit


class SearchRecord(NamedTuple):
    """What the review of a fit needs to know of the search on its one data set."""

    orders: range  # the K that were open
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
    choices: Sequence[Choice] = ()  # of a search: how each data set came by its form
    by_score: bool = False  # the score chose K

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
            return [own for own in runs if self.by_score or own.family.n_regimes == self.family.n_regimes]

        winner = Candidates(self.family, self.optima)
        table = optima_table(winner, self.data, compared(self.record.finished), compared(self.record.others))
        table["score"] += SingleFit(self, 0).score - winner.score[0]  # what the form is charged
        return table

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
    def choice(self) -> Choice:
        return self.result.choices[self.member]

    @property
    def entry(self) -> Entry:
        return self.choice.fits[self.result.family.n_regimes]

    @property
    def score(self) -> float:
        return self.entry.score

    def of_the_form(self, vector: Tensor) -> dict[str, Any]:
        """The attributes that say what the data chose, for a (1, n) vector of this fit's family."""
        freedom, data = self.choice.freedom, self.result.data.sets(slice(self.member, self.member + 1))
        shifts = None
        if any(freedom.measured):
            shifts = shifts_over_ratios(self.result.family.parameters(vector, data), data, freedom.measured)
        return {"chosen_": freedom.options(self.entry.form), "ratio_shifts_": shifts}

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
        if self.result.choices:
            found |= self.of_the_form(self.result.vector[self.member : self.member + 1])
            is_alone = len(self.choice.fits) == 1  # Otherwise some criterion chooses among them, in a table of its own.
            if self.result.by_score or (is_alone and self.choice.freedom.open_options):
                found["selection_"] = selection_table(self.choice)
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


def _result(fit: FamilyFit, members: list[int]) -> FitResult:
    family, _, data, optima = fit
    if len(members) < len(fit.sets):
        data, optima = data.sets(to_tensor(members, data.scale.device)), optima[members].of(np.arange(len(members)))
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
    return FitResult(family, data, optima.vector, labels, inputs, details, optima, decoded_with=parameters)


def single_fits(choices: list[Choice], entries: list[Entry], **fields: Any) -> list[SingleFit]:
    """One for each data set, from its choice and the one of its `fits` that is wanted. Results get those `fields`."""
    places: dict[FormFits, list[int]] = defaultdict(list)
    for place, entry in enumerate(entries):
        places[entry.fits].append(place)
    found: dict[int, SingleFit] = {}
    for fits, own in places.items():
        members, search = [entries[place].member for place in own], choices[own[0]].found
        assert search is not None
        searched = search.others, fits.fit.sets[members]
        result = replace(_result(fits.fit, members), searched=searched, choices=[choices[b] for b in own], **fields)
        found.update((place, SingleFit(result, member)) for member, place in enumerate(own))
    return [found[place] for place in range(len(entries))]


def search_record(choices: list[Choice], orders: range) -> SearchRecord | None:
    """Only the fit of a single data set is reviewed, and needs a record."""
    found = choices[0].found
    return SearchRecord(orders, found.finished, found.others, []) if found and len(choices) == 1 else None


def fits_by_order(choices: list[Choice], orders: range, any_order: bool) -> dict[int, list[SingleFit]]:
    """Each data set's fit of every K in its chosen form."""
    record = search_record(choices, orders)
    fits = {k: single_fits(choices, [own.fits[k] for own in choices], record=record) for k in choices[0].fits}
    if record is not None and any_order:  # Without their own record, which would tie the results into a cycle.
        record.candidates.extend(replace(fit.result, record=None) for (fit,) in fits.values())
    return fits


def best_fits(choices: list[Choice], orders: range) -> list[SingleFit]:
    """Each data set's fit of the K with the best score."""
    for choice in choices:
        check_sound(list(choice.fits.values()))
    if len(choices) == 1:
        (fit,) = fits_by_order(choices, orders, any_order=True)[choices[0].best.n_regimes]
        fits = [SingleFit(replace(fit.result, by_score=True), 0)]
    else:
        fits = single_fits(choices, [choice.best for choice in choices], by_score=True)
    return [fit._replace(lead=lead_of_more_regimes(fit.choice.scores_by_order())) for fit in fits]
