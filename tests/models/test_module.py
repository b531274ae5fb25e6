"""A model as a torch module."""

import copy
import io
from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.func import functional_call

import jlm
from tests.helpers import paper_model, random_mixture

RNG = np.random.default_rng(0)
PLAIN = jlm.JumpLinearModel(RNG.normal(size=(2, 2, 2)), jlm.Noise(0.1, 0.2), intercept=RNG.normal(size=(2, 2)))
CHAIN = [[0.9, 0.1], [0.3, 0.7]]
GATE = jlm.InputSwitching(RNG.normal(size=(2, 5)), [0, 0], [1, 2], RNG.normal(size=(2, 2)))
PARTS = {
    "plain": {},
    "no intercept": {"intercept": None},
    "exact inputs": {"noise": jlm.Noise(0, 0.2)},
    "noise by regime": {"noise": jlm.Noise([[0.1, 0.2], [0.3, 0.1]], [[0.2, 0.1], [0.4, 0.5]])},
    "full noise": {"noise": jlm.Noise(0.1, [0.2, 0.3], output_corr=[[1, 0.5], [0.5, 1]])},
    "tails": {"tails": jlm.StudentTails(4)},
    "nearly Gaussian tails": {"tails": jlm.StudentTails(5000)},
    "outliers": {"outliers": jlm.Outliers(0.2, [0] * 4, [3] * 4)},
    "histogram": {"outliers": jlm.Outliers(0.2, [0] * 4, [3] * 4, [[0.3, 0.7]] * 4)},
    "inputs by regime": {"input_model": jlm.GaussianInputs([[0, 1], [1, 0]], [np.eye(2), [[2, 1], [1, 2]]])},
    "mixture": {"input_model": random_mixture(0, 2, 2)},
    "alphabet": {"input_model": jlm.Alphabet([-1, 1])},
    "chain": {"switching": jlm.MarkovSwitching(CHAIN)},
    "one-way chain": {"switching": jlm.MarkovSwitching([[0.8, 0.2], [0, 1]], [1, 0])},
    "gate": {"switching": GATE},
    "gated mixture": {"switching": GATE, "input_model": random_mixture(0, 2, 2)},
    "thresholds": {"switching": jlm.ThresholdSwitching([0.2])},
    "regions": {"switching": jlm.RegionSwitching([0, 0.3], [[0, 0], [1, -1]])},
    "complex": {"coef": PLAIN.coef + 1j * PLAIN.coef[::-1]},
    "no inputs": {"coef": np.empty((2, 2, 0)), "input_model": None},
}


@pytest.mark.parametrize("name", PARTS)
def test_it_is_the_model_and_its_gradients_are_right(name):
    model = replace(PLAIN, **PARTS[name])
    module, data = model.to_torch(per_channel=name == "complex"), model.sample(5, 1)
    names = [own for own, _ in module.named_parameters()]
    for conditional in (False, True):
        expected = model.log_likelihood(data.X, data.Y, conditional)
        assert_allclose(module.log_prob(data.X, data.Y, conditional).sum().item(), expected, rtol=1e-7)
        assert_allclose(module.to_model().log_likelihood(data.X, data.Y, conditional), expected, rtol=1e-7)

    def log_prob(X, Y, *values):
        return functional_call(module, dict(zip(names, values, strict=True)), (X, Y, True))

    point = [torch.tensor(data.X), torch.tensor(data.Y), *(own.detach().clone() for own in module.parameters())]
    assert torch.autograd.gradcheck(log_prob, [own.requires_grad_(own.numel() > 0) for own in point], fast_mode=True)
    with torch.no_grad():  # Any values make a model.
        for own in module.parameters():
            own += torch.tensor(np.random.default_rng(0).normal(size=own.shape))
    assert_allclose(module.to_model().score_samples(data.X, data.Y), module(data.X, data.Y).detach(), rtol=1e-6)


def test_forbidden_moves_and_narrow_components_stay_so():
    chain = jlm.MarkovSwitching([[0.9, 0.1], [0, 1]], [1, 0])
    narrow = jlm.MixtureInputs([0.5, 0.5], [[-1e-6], [1e-6]], [[[1e-14]], [[0.0]]])
    model = jlm.JumpLinearModel([[[1.0]], [[-1.0]]], jlm.Noise(1e-16, 1e-16), switching=chain, input_model=narrow)
    module, x, y = model.to_torch(), np.full((4, 1), 1e-6), 1e-6 * np.array([1, -1, 1, 1])
    assert_allclose(module(x, y).sum().item(), model.log_likelihood(x, y), rtol=1e-6)
    assert module.to_model().switching.transition[1, 0] == 0


def test_gaps_sequences_and_groups():
    data, chain = PLAIN.sample(6, 0), replace(PLAIN, switching=jlm.MarkovSwitching(CHAIN))
    X = np.where([[True, False]] * 2 + [[False, False]] * 4, np.nan, data.X)
    for model, given in ((chain, {"lengths": [2, 4]}), (PLAIN, {"groups": list("aabbbc")})):
        module = model.to_torch()
        assert_allclose(module(X, data.Y, **given).sum().item(), model.log_likelihood(X, data.Y, **given))
        assert torch.autograd.gradcheck(lambda Y: module(X, Y, **given), torch.tensor(data.Y, requires_grad=True))  # noqa: B023


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("plain", {}),
        ("chain", {"switching": "markov"}),
        ("full noise", {"noise": "full"}),
        ("tails", {"tails": "student"}),
        ("noise by regime", {"noise": "per_channel"}),
    ],
)
def test_l_bfgs_reaches_the_optimum_of_em(name, options):
    truth = replace(PLAIN, **PARTS[name])
    data = truth.sample(300, 0)
    est = paper_model(2, fit_intercept=True, input_model="shared", random_state=0, **options).fit(data.X, data.Y)
    module = est.model_.to_torch(per_channel=name == "noise by regime")
    with torch.no_grad():
        for own in module.parameters():
            own += torch.tensor(np.random.default_rng(0).normal(0, 0.2, own.shape))
    optimizer = torch.optim.LBFGS(module.parameters(), max_iter=300, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        (value := -module(data.X, data.Y).sum()).backward()
        return value

    assert loss() > 10 - est.history_[-1]
    optimizer.step(loss)
    assert_allclose(-loss().item(), est.history_[-1], atol=1e-3)
    assert_allclose(module.to_model().coef, est.coef_, atol=2e-3)


def test_it_is_saved_copied_and_cast_as_modules_are():
    data, other = PLAIN.sample(5, 0), replace(PLAIN, coef=2 * PLAIN.coef, noise=jlm.Noise(3, 1)).to_torch()
    torch.save(PLAIN.to_torch().state_dict(), file := io.BytesIO())
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    for module in (other, copy.deepcopy(other).float()):
        assert_allclose(
            module(torch.tensor(data.X).float(), data.Y).detach(), PLAIN.score_samples(data.X, data.Y), rtol=1e-4
        )


@pytest.mark.parametrize("name", ["chain", "gate", "mixture", "outliers", "tails", "thresholds"])
def test_every_tensor_is_made_on_the_device_of_the_parameters(name):
    model = replace(PLAIN, **PARTS[name])
    module, data = model.to_torch(), model.sample(5, 0)
    with torch.device("meta"):  # One that took the default device would have no values.
        values = module(data.X, data.Y)
    assert_allclose(values.detach(), model.score_samples(data.X, data.Y), rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PLAIN.to_torch()(np.ones((3, 1)), np.ones((3, 2))), "2 columns"),
        (lambda: PLAIN.to_torch()(np.ones((3, 2)) * 1j, np.ones((3, 2))), "complex"),
        (lambda: replace(PLAIN, noise=jlm.Noise(0, 0)).to_torch(), "no density"),
        (lambda: PLAIN.to_torch()([[np.inf, 0]], [[0, 0]]), "infinite"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
