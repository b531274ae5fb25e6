"""The information that is assembled from components, against autograd through copies of the whole model."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import jlm
from jlm.estimators._options import resolve
from jlm.uncertainty import _component_derivatives, _mixture_information, information
from jlm.uncertainty._information import curvature_of
from tests.helpers import paper_model

N = 90
RNG = np.random.default_rng(0)
LABELS = np.arange(N) // 10 % 3
INPUTS = RNG.normal(size=(N, 2)) + LABELS[:, None]
COEF = RNG.normal(size=(3, 2, 2))
Z = np.c_[INPUTS, np.einsum("nij,nj->ni", COEF[LABELS], INPUTS)] + 0.3 * RNG.normal(size=(N, 4))
HOLES = np.where(RNG.random(Z.shape) < 0.1, np.nan, Z)
ROOTS = 0.1 * RNG.normal(size=(N, 4, 4))
TABLE = np.array([[3, 1, 0, 0], [0, 2, 2, 0], [0, 0, 1, 3]]) / 12
TRANSITION = 0.7 * np.eye(3) + 0.1
CHAIN = {"switching": jlm.MarkovSwitching(TRANSITION)}
STUDENT = {"tails": jlm.StudentTails(5)}
GROSS = {"outliers": jlm.Outliers(0.1, np.zeros(4), np.ones(4))}

# The estimator's options, the model's parts, and what the fit is given.
CASES = {
    "plain": ({}, {}, {}),
    "one table of weights": ({}, {"weights": TABLE.sum(0)}, {}),
    "row weights and labels": (
        {},
        {},
        {"sample_weight": RNG.uniform(0, 2, N), "labels": np.where(Z[:, 0] > 1, LABELS, -1)},
    ),
    "noise by regime": ({"noise": "per_regime", "weight_prior": 2}, {}, {}),
    "shared slopes": ({"shared_coef": [0]}, {}, {}),
    "gross errors in groups": ({"outliers": True}, GROSS, {"groups": np.arange(N) % 30}),
    "chain": ({"switching": "markov"}, CHAIN, {"lengths": [40, 1, 49]}),
    "chain with gross errors": ({"switching": "markov", "outliers": True}, CHAIN | GROSS, {}),
    "gaps": ({"missing": "marginalize"}, {}, {}),
    "error bars and gaps": ({"missing": "marginalize"}, {}, {"error_cov": ROOTS @ ROOTS.mT}),
    "tails": ({"tails": "student"}, STUDENT, {}),
    "tails on exact inputs": ({"tails": "student", "noise_ratio": 0}, STUDENT, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_matrices_are_those_of_autograd(case, monkeypatch):
    """Away from the optimum, so that no term vanishes, and in several runs of rows and batches of components."""
    monkeypatch.setattr(_mixture_information, "_RUN", 5000)
    monkeypatch.setattr(_component_derivatives, "_NEGLIGIBLE", 1e-14)
    monkeypatch.setattr(_component_derivatives, "_BATCH", 100_000 if case == "tails" else 5000)
    options, parts, given = CASES[case]
    covs = [[[0.5, 0.1], [0.1, 0.3 + g / 10]] for g in range(4)]
    inputs = jlm.MixtureInputs(parts.get("weights", TABLE), np.linspace([-1, 0], [3, 2], 4), covs)
    parts = {"switching": jlm.IndependentSwitching([0.3, 0.3, 0.4])} | {
        k: v for k, v in parts.items() if k != "weights"
    }
    model = jlm.JumpLinearModel(COEF, jlm.Noise(0.1, 0.1), intercept=np.zeros((3, 2)), input_model=inputs, **parts)
    est, z = (
        paper_model(3, fit_intercept=True, input_model="mixture", **options),
        HOLES if "missing" in options else Z,
    )
    family, data = resolve(est, 3, z[None, :, :2], z[None, :, 2:], **given)
    parameters = model._parameters().in_standard_units(data)
    family, data = family.matching(parameters, data)
    vector = family.encode(parameters, data)

    hessian, outer = information(family, data, vector, scores=True)
    hessian -= curvature_of(family.log_prior, family, data, vector, family.interior(vector))
    others = ~family.learned(vector)
    for only, kept in ((None, torch.ones_like(others)), (others, others)):
        found = _mixture_information.mixture_information(family, data, vector, only)
        for ours, theirs in zip(found, (hessian, outer), strict=True):
            assert_allclose(ours, theirs[kept][:, kept], rtol=1e-7, atol=1e-7)
