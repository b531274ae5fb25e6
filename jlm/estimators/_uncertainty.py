"""Standard errors, confidence intervals, the diagnosis and the summary of a JumpRegression."""

from typing import Any

import numpy as np
import torch

from jlm._checks import Seed, as_generator, check_count, check_fraction, check_option
from jlm._naming import naming
from jlm._silence import ignoring
from jlm._text import Report, Table
from jlm._warnings import FitWarning, warn
from jlm.data import StandardizedData
from jlm.diagnostics import Residuals, diagnosis, drawn_residuals
from jlm.estimators._base import EstimatorWithErrors
from jlm.estimators._options import model_vector, stopping_rule
from jlm.estimators._summary import choice_section, diagnosis_section, format_summary, ratio_section
from jlm.forms import shifts_over_ratios
from jlm.models import ModelFamily
from jlm.uncertainty import Intervals, Replicates, StandardErrors, replicate, standard_errors

__all__ = ["Intervals", "StandardErrors", "UncertainEstimator"]  # The first release's pickles look for the two here.

_LEVEL = 0.01  # of each test in a diagnosis, which has up to ten


class UncertainEstimator(EstimatorWithErrors):
    method: str
    verbose: bool | str
    random_state: Seed

    def standard_errors(
        self,
        X: Any,
        Y: Any,
        method: str = "observed",
        *,
        n_bootstrap: int = 200,
        random_state: Seed = None,
        labels: Any = None,
        sample_weight: Any = None,
        lengths: Any = None,
        error_cov: Any = None,
        groups: Any = None,
    ) -> StandardErrors:
        """Standard errors that count the uncertainty of the labels. Pass the data that were fitted.

        `method` is "observed" (the inverse of the mixture's observed information), "sandwich" (which also holds
        when the noise is not as modelled), or "bootstrap" (rows or groups resampled, or under Markov switching
        sequences simulated). `labels`, `sample_weight`, `lengths`, `error_cov` and `groups` are those that
        `fit` was given. Every method holds K and the form as they were chosen.
        """
        check_option("method", method, ("observed", "sandwich", "bootstrap"))
        x, y, _ = self._checked(X, Y, lengths, error_cov, groups)
        if y is None:
            raise ValueError("Standard errors need the outputs that were fitted. Pass Y.")
        if self._as_fitted().method == "hard":
            raise ValueError(
                'Hard labels are biased, so standard errors about them would mislead. Fit with method="em", or '
                "take the labels as true with joint_ml."
            )
        given = {
            "labels": labels,
            "sample_weight": sample_weight,
            "lengths": lengths,
            "error_cov": error_cov,
            "groups": groups,
        }
        omitted = (name for name in self.fitted_with_ if given[name] is None and name != "groups")
        warn(
            f"The fit was given {name} and this call was not, so the errors are not the fit's. Pass it."
            for name in omitted
        )
        with torch.inference_mode(False):
            family, data, vector = model_vector(self, x, y, **given)

            def bootstrap(run: Replicates) -> np.ndarray:
                rng = as_generator(self.random_state if random_state is None else random_state)
                return replicate(data, check_count("n_bootstrap", n_bootstrap, 2), run, rng, self.verbose)

            shifts = getattr(self, "ratio_shifts_", None)
            return standard_errors(family, data, vector, method, stopping_rule(self), bootstrap, shifts)

    def diagnose(
        self,
        X: Any,
        Y: Any,
        level: float = _LEVEL,
        *,
        labels: Any = None,
        sample_weight: Any = None,
        lengths: Any = None,
        error_cov: Any = None,
        groups: Any = None,
    ) -> Table:
        """Tests of what the model assumes, one in each row, with a verdict and the option that would mend it.

        The `verdict` is "ok", "fails" if the `p_value` is below `level`, "gross" if the departure is large as well,
        or "untested", with NaN for its figures, if too few rows have noise.

        One cause can fail several checks. So those that fail open the table, with the one whose remedy gains most
        in likelihood first. Mend that one alone, and look again. The other arguments are those of `fit`.
        """
        level = check_fraction("level", level)
        given = {"sample_weight": sample_weight, "lengths": lengths, "error_cov": error_cov, "groups": groups}
        return self._diagnosis(X, Y, *self._residuals(X, Y, labels, **given), level)

    def _diagnosis(self, X: Any, Y: Any, family: ModelFamily, residuals: Residuals, level: float) -> Table:
        chose_order = hasattr(self, "selection_") and np.ptp(self.selection_["n_regimes"]) > 0
        with naming(X, Y):
            return diagnosis(family, residuals, level, bool(chose_order))

    def _residuals(
        self, X: Any, Y: Any, labels: Any, sample_weight: Any, **where: Any
    ) -> tuple[ModelFamily, Residuals]:
        x, y, _ = self._checked(X, Y, **where)
        if y is None:
            raise ValueError("The residuals need the outputs. Pass Y.")
        with torch.inference_mode():
            family, data, vector = model_vector(self, x, y, labels=labels, sample_weight=sample_weight, **where)
            return family, drawn_residuals(family.parameters(vector, data), data)

    def summary(self, X: Any, Y: Any, level: float = 0.95, **options: Any) -> str:
        """The fit as readable text, with intervals, the diagnosis, and how far Θ rests on the noise ratio.

        `options` go to `standard_errors`.
        """
        check_fraction("level", level)
        est = self._as_fitted()
        errors = None if est.method == "hard" else self.standard_errors(X, Y, **options)
        given = {name: options.get(name) for name in ("sample_weight", "lengths", "error_cov", "groups")}
        labels, where = options.get("labels"), {name: given[name] for name in ("lengths", "error_cov", "groups")}
        with ignoring(FitWarning):  # Whatever there is to say of these data has been said.
            found = self.labels_ if labels is not None else self.predict_regimes(X, Y, **where)
            family, residuals = self._residuals(X, Y, labels, **given)
            table = self._diagnosis(X, Y, family, residuals, _LEVEL)
            sections = [choice_section(self), self._ratio_section(family, residuals.data), diagnosis_section(table)]
            return Report(format_summary(est, X, Y, found, errors, level, given, labels is not None, sections))

    def _ratio_section(self, family: ModelFamily, data: StandardizedData) -> list[str]:
        if (shifts := getattr(self, "ratio_shifts_", None)) is not None:
            return ratio_section(self, shifts, is_stated=False)
        if not family.noise.assumes_ratio:
            return []
        noisy = tuple(map(bool, family.noise.noisy[: data.n_inputs : data.n_parts]))
        parameters = self.model_._parameters(data.scale.device).in_standard_units(data)
        return ratio_section(self, shifts_over_ratios(parameters, data, noisy, most_noise=1.0), is_stated=True)
