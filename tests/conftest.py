import gc
import os
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import settings
from threadpoolctl import threadpool_limits

os.environ.setdefault("MPLBACKEND", "Agg")
# The problems here are small, and threads that wait for each other on a busy machine slow them manyfold.
torch.set_num_threads(1)
threadpool_limits(1)
os.environ["OMP_NUM_THREADS"] = "1"  # for the processes that tests start
settings.register_profile("jlm", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("jlm")

ROOT = Path(__file__).parents[1]


def pytest_collection_finish():
    gc.freeze()  # Each full collection would otherwise walk all of PyTorch, pandas and the collected tests.


@pytest.fixture(autouse=True)
def _repeatable_entropy(monkeypatch):
    """Fits without a random_state draw the same numbers in every run of a test."""
    monkeypatch.setattr(np.random.bit_generator, "randbits", random.Random(0).getrandbits)
    np.random.seed(0)  # noqa: NPY002


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def reference_data():
    """Reads a public data set whose licence keeps it out of this repository."""

    def read(name):
        path = ROOT.parent / "shared" / "data" / f"{name}.csv"
        if not path.exists():
            pytest.skip(f"{name}.csv may not be redistributed, and there is no copy in ../shared/data")
        return pd.read_csv(path)

    return read
