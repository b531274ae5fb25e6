"""Running a study's jobs on any of joblib's backends."""

import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import Any

import torch
from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects
from joblib.parallel import get_active_backend
from threadpoolctl import threadpool_limits

_JOBS_IN_A_ROUND = 4  # for each worker: few, so that a checkpoint saves often, and enough that workers seldom wait


def _on_one_thread(parent: int, job: Callable[[], Any]) -> Any:
    """A forked worker lacks the threads of its parent's OpenMP pool, and would wait for them for ever."""
    if os.getpid() != parent:
        torch.set_num_threads(1)
        threadpool_limits(1)
    return job()


def run_all(function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]], n_jobs: int | None) -> Iterator[Any]:
    """The result for each tuple of arguments, in any order, as soon as the backend can give it."""
    if get_active_backend()[0].supports_return_generator:
        yield from Parallel(n_jobs, return_as="generator_unordered")(delayed(function)(*own) for own in jobs)
        return
    # Such a backend uses the standard pickle, which cannot send a lambda.
    wrapped = (wrap_non_picklable_objects(partial(function, *own), keep_wrapper=False) for own in jobs)
    calls = (delayed(_on_one_thread)(os.getpid(), job) for job in wrapped)
    with Parallel(n_jobs) as parallel:
        while some := list(islice(calls, _JOBS_IN_A_ROUND * effective_n_jobs(n_jobs))):
            yield from parallel(some)
