"""Standard errors, confidence intervals and the summary of a JumpRegression."""

from typing import Any

import numpy as np
import torch

from jlm._checks import Seed, as_generator, check_count, check_fraction, check_option
from jlm._warnings import warn
from jlm.estimators._base import JumpEstimator
from jlm.estimators._options import model_vector, stopping_rule
from jlm.estimators._summary import format_summary
from jlm.uncertainty import Intervals, Replicates, StandardErrors, replicate, standard_errors


class UncertainEstimator(JumpEstimator):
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
        `fit` was given.
        """
        check_option("method", method, ("observed", "sandwich", "bootstrap"))
        x, y, _ = self._checked(X, Y, lengths, error_cov, groups)
        if y is None:
            raise ValueError("Standard errors need the outputs that were fitted. Pass Y.")
        if self.method == "hard":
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

            return standard_errors(family, data, vector, method, stopping_rule(self), bootstrap)

    def confidence_intervals(self, X: Any, Y: Any, level: float = 0.95, **options: Any) -> Intervals:
        """Normal intervals for Θ and the intercepts. `options` go to `standard_errors`.

        They are centred on the estimates, less `coef_bias` if input_model="shared" was asked for.
        """
        level = check_fraction("level", level)
        return self.standard_errors(X, Y, **options)._intervals(self.coef_, self.intercept_, level)

    def summary(self, X: Any, Y: Any, level: float = 0.95, **options: Any) -> str:
        """The fit as readable text, with standard errors and intervals. `options` go to `standard_errors`."""
        check_fraction("level", level)
        errors = None if self.method == "hard" else self.standard_errors(X, Y, **options)
        given = {name: options.get(name) for name in ("sample_weight", "lengths", "error_cov", "groups")}
        return format_summary(self, X, Y, errors, level, given, options.get("labels") is not None)
