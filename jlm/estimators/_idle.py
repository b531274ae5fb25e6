"""Options that have no effect beside the others. Each gets the same warning, and is then left out."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jlm.estimators._open_options import DEFAULT_MAX_REGIMES, is_named
from jlm.estimators._results import FitResult
from jlm.models import Noise, Switching


def _ratios(est: Any) -> set[Any]:
    ratio: Any = 1 if est.noise_ratio is None else est.noise_ratio
    return set(np.ravel(np.array(list(dict(ratio).values()) if hasattr(ratio, "keys") else ratio, dtype=object)))


def idle_options(est: Any, result: FitResult) -> Iterator[str]:
    """For a JumpRegression whose options are valid, and its fit."""
    ratios, samples = _ratios(est), result.data.samples
    n_inputs, is_labelled = samples.n_inputs, samples.labels is not None and bool((samples.labels >= 0).all())
    reasons = {
        "gate": est.gate != "kernel" and not is_named(est.switching, "input") and 'unless switching="input"',
        "initial": est.initial == "estimate" and not is_named(est.switching, "markov") and 'unless switching="markov"',
        "transition_pattern": est.transition_pattern is not None
        and not is_named(est.switching, "markov")
        and 'unless switching="markov"',
        "weight_prior": est.weight_prior != 0
        and (isinstance(est.switching, Switching) or is_named(est.switching, "input"))
        and "on a gate or a known switching law, which has no weights to estimate",
        "n_input_components": not is_named(est.n_input_components, "auto")
        and not is_named(est.input_model, "auto", "mixture")
        and 'unless input_model is "auto" or "mixture"',
        "input_model": not n_inputs and is_named(est.input_model, "per_regime") and "without inputs",
        "max_regimes": est.max_regimes != DEFAULT_MAX_REGIMES
        and not is_named(est.n_regimes, "auto")
        and 'unless n_regimes="auto"',
        "init": is_labelled and not is_named(est.init, "auto") and "when every label is given",
        "n_init": is_labelled and not is_named(est.n_init, "auto") and "when every label is given",
        "noise_ratio": (ratios != {1} and isinstance(est.noise, Noise) and "beside a known Noise")
        or (not ratios <= {0, 1} and not n_inputs and "without inputs")
        or (not ratios <= {0, 1} and samples.errors is not None and "with error_cov, which has the inputs' errors")
        or (
            not ratios <= {0, 1, np.inf}
            and is_named(est.noise, "per_channel")
            and 'with noise="per_channel", which estimates every variance; only a 0 counts, for an exact input'
        ),
    }
    yield from (
        f"{name} has no effect {reason}. Leave it at its default." for name, reason in reasons.items() if reason
    )
    if not result.family.switching.sequential and samples.first.sum() > 1:
        yield 'lengths has no effect unless switching="markov". If each sequence stays in one regime, pass groups.'
