"""Threads that ignore warnings leave those of other threads, and all later ones, alone."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

import jlm
from jlm._silence import ignoring
from jlm.models._design_density import design_density

SCENARIO = jlm.datasets.siso_jump(20, random_state=0)


def run_a_study():
    jlm.compare({"mixture": MixtureUser()}, SCENARIO, 30, 1)


def learn_a_density():
    design_density(np.arange(5.0)[:, None], np.zeros(5, int), 1)


class MixtureUser:
    def fit(self, X, Y):
        GaussianMixture().fit(X)
        self.coef_, self.labels_ = SCENARIO.coef, SCENARIO.labels


@pytest.mark.parametrize("job", [run_a_study, learn_a_density])
def test_threads_that_leave_in_the_order_they_entered(monkeypatch, recwarn, job):
    gates = [(Event(), Event()) for _ in range(2)]
    waiting, fit = list(gates), GaussianMixture.fit

    def held_fit(mixture, points):
        entered, released = waiting.pop(0)
        entered.set()
        assert released.wait(60)
        warnings.warn("inside", ConvergenceWarning, stacklevel=1)
        return fit(mixture, points)

    monkeypatch.setattr(GaussianMixture, "fit", held_fit)
    before, running = list(warnings.filters), []
    with ThreadPoolExecutor(2) as pool:
        for entered, _ in gates:
            running.append(pool.submit(job))
            assert entered.wait(60)
        warnings.warn("meanwhile", ConvergenceWarning, stacklevel=1)
        for (_, released), future in zip(gates, running, strict=True):
            released.set()
            future.result()
    warnings.warn("later", ConvergenceWarning, stacklevel=1)
    assert [str(warning.message) for warning in recwarn] == ["meanwhile", "later"]
    assert warnings.filters == before


def test_a_filter_that_is_set_during_a_study_stays():
    entered, released = Event(), Event()

    class Waiting(MixtureUser):
        def fit(self, X, Y):
            entered.set()
            assert released.wait(60)
            super().fit(X, Y)

    before = list(warnings.filters)
    with ThreadPoolExecutor(1) as pool:
        study = pool.submit(jlm.compare, {"waiting": Waiting()}, SCENARIO, 30, 1)
        assert entered.wait(60)
        warnings.filterwarnings("error", category=BytesWarning)
        released.set()
        assert not study.result().rows["failed"].any()
    assert warnings.filters == [("error", None, BytesWarning, None, 0), *before]


def test_filters_that_are_reset_meanwhile_stay_reset():
    with ignoring():
        warnings.resetwarnings()
    assert warnings.filters == []


def test_other_categories_are_still_heard(recwarn):
    with ignoring(ConvergenceWarning):
        warnings.warn("heard", jlm.FitWarning, stacklevel=1)
    assert len(recwarn) == 1
