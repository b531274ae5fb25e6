"""A lagged system as readable text."""

from typing import Any

import numpy as np

from jlm._text import align
from jlm.models import Dimensions
from jlm.signals import Structure
from jlm.uncertainty import StandardErrors


def _pole(value: complex) -> str:
    return f"{value.real:.4g}" + f" ± {value.imag:.4g}i" * bool(value.imag)


def format_system(est: Any, structure: Structure, errors: StandardErrors, level: float, bic: float) -> str:
    n_regimes, intervals = est.n_regimes_, errors._intervals(est.coef_, est.intercept_, level)
    inputs = list(getattr(est, "feature_names_in_", [f"u{j}" for j in range(structure.n_inputs)]))
    outputs = est.output_names_ or [f"y{i}" for i in range(structure.n_outputs)]
    terms = structure.names(inputs, outputs) + ["(intercept)"] * structure.intercept
    maps, deviations = np.dstack([est.coef_, est.intercept_]), np.dstack([errors.coef, errors.intercept])
    ends = np.concatenate([intervals.coef, intervals.intercept[:, :, None]], 2)
    lines = [
        f"Lagged system: {n_regimes} regime{'s' * (n_regimes > 1)}, {est.switching} switching, {len(est.labels_)} "
        f"samples, {len(est.switch_times_)} switches" + ", NOT converged" * (not est.converged_),
        f"noise {'at the sensors' if structure.noise_at == 'sensors' else 'in the equation'}; BIC {bic:.4f}",
    ]
    for k, poles in enumerate(est.poles()):
        rows = [["output", "term", "estimate", "std. error", f"{100 * level:g}% interval"]]
        for i, j in np.ndindex(len(outputs), len(terms)):
            spread = [f"{deviations[k, i, j]:.3g}", "[{:.6g}, {:.6g}]".format(*ends[k, i, j])]
            rows.append(
                [
                    outputs[i],
                    terms[j],
                    maps[k, i, j],
                    *(["unidentified", ""] if np.isinf(deviations[k, i, j]) else spread),
                ]
            )
        lines += ["", f"Regime {k}: {np.sum(est.labels_ == k)} samples", align(rows, "  ")]
        if len(poles):
            shown = ", ".join(_pole(pole) for pole in poles if pole.imag >= 0)
            lines.append(f"  poles: {shown}" + " (unstable)" * bool(abs(poles[0]) >= 1))
    dims = Dimensions(n_regimes, structure.n_inputs, structure.n_outputs)
    for part in (est.noise_, est.model_.switching)[: 1 + (n_regimes > 1)]:
        if paragraph := part._summary(dims, inputs + outputs, est.labels_):
            lines += ["", *paragraph]
    if hasattr(est, "selection_"):
        lines += ["", "Choice of K by BIC", *(f"  {line}" for line in str(est.selection_).splitlines())]
    return "\n".join(lines)
