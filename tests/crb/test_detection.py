from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import jlm


def test_the_bound_is_the_power_of_the_likelihood_ratio_test():
    """With exact inputs, the closest single line has the mean slope and the pooled variance."""
    scenario = jlm.datasets.siso_jump(60, slopes=[0.6, 0.9], noise_ratio=0, random_state=0)
    deviation, rng = scenario.noise(15).output_var ** 0.5, np.random.default_rng(0)
    pooled = np.hypot(deviation, 0.15 * np.sqrt(np.mean(scenario.inputs**2)))
    x, noise = rng.choice(scenario.inputs[:, 0], (10_000, 60)), rng.normal(size=(10_000, 60))

    def log_ratio(gap):
        two = np.logaddexp(*(norm.logpdf(gap, sign * 0.15 * x, deviation) for sign in (-1, 1))) - np.log(2)
        return (two - norm.logpdf(gap, 0, pooled)).sum(1)

    null, truth = log_ratio(pooled * noise), log_ratio(rng.choice([-0.15, 0.15], x.shape) * x + deviation * noise)
    power = (truth > np.quantile(null, [[0.99], [0.9]])).mean(1)
    assert 0.1 < power[0] < power[1] < 0.9
    assert jlm.crb.detection(scenario, 15, [0.01, 0.1]) == pytest.approx(power, abs=0.05)


def test_equal_regimes_leave_the_level_and_persistence_helps():
    scenario = jlm.datasets.siso_jump(100, dwell=25, random_state=0)
    assert jlm.crb.detection(replace(scenario, coef=[[[0.7]], [[0.7]]]), 20, n_trials=500) == pytest.approx(
        0.05, abs=0.01
    )
    in_time, alone = (jlm.crb.detection(one, 20, n_trials=500) for one in (scenario, replace(scenario, switching=None)))
    assert in_time > alone + 0.2
    assert jlm.crb.detection(scenario, np.inf) == jlm.crb.detection(scenario, 60) == 1


@pytest.mark.parametrize(("slopes", "level", "message"), [([1], 0.05, "two or more"), ([1, 2], 0, "level")])
def test_refusals(slopes, level, message):
    with pytest.raises(ValueError, match=message):
        jlm.crb.detection(jlm.datasets.siso_jump(slopes=slopes, random_state=0), 20, level)
