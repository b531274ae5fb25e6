"""How well a batch of models explains y given x. "The score" in docs/searching.md gives the reasons."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from jlm._tensors import CHUNK, slices
from jlm.data import Samples
from jlm.models._inference import output_densities, split_densities, within_labels
from jlm.models._parameters import Parameters
from jlm.models._smooth_inputs import profiled


class Conditional(NamedTuple):
    """Sums over the rows, for M models."""

    of_outputs: Tensor  # (M,) log p(y | x)
    of_inputs: Tensor  # (M,) log p(x), of each row alone, if it was asked for
    from_outputs: Tensor  # (M,) how many rows' labels y reveals, beyond what x does
    scatter: Tensor  # (M, K, Nd + 1, Nd + 1) of [x; 1], over each regime's rows that have all their inputs


def _runs(parameters: Parameters, samples: Samples) -> Iterator[Samples]:
    whole = parameters.switching.sequential or samples.groups is not None
    runs = [slice(0, samples.n_rows)] if whole else slices(samples.n_rows, parameters.coef.shape[:2].numel(), CHUNK)
    return map(samples.rows, runs)


def _sums(parameters: Parameters, rows: Samples, x_tells_regime: bool, is_smooth: bool, with_x: bool) -> Conditional:
    law, background = parameters.switching, parameters.outliers
    if with_x or x_tells_regime:
        of_y, of_x = split_densities(parameters, rows)
    else:
        of_y = output_densities(parameters, rows)
        of_x = torch.zeros_like(of_y)
    if is_smooth:
        of_y, inlier = profiled(parameters, rows)
    else:  # The share of gross errors is the same at every x.
        of_y, inlier = background.contaminate(
            of_y, rows.without(slice(rows.n_inputs)) if background.is_present else rows
        )
        of_y = within_labels(of_y, rows)
    if background.is_present:  # Or a regime would be paid for covering the inputs of gross errors.
        of_x = background.contaminate(of_x, rows.without_outputs())[0]
    if is_smooth or not x_tells_regime:
        log_evidence, resp, _ = law.infer(of_y, rows)
        expected = resp.mean(2, keepdim=True)
        log_x = (of_x + expected.log()).logsumexp(1) if x_tells_regime else of_x[:, 0]
    else:
        (log_x, expected, _), (log_joint, resp, _) = law.infer(of_x, rows), law.infer(of_y + of_x, rows)
        log_evidence = log_joint - log_x
    revealed, inputs = (resp - expected).square_().sum(1), rows.of_inputs()
    counted = resp if inlier is None else resp * inlier
    counted = counted if inputs.missing is None else counted * ~inputs.missing.any(1, keepdim=True)
    totals = rows.total(log_evidence), rows.total(log_x), rows.total(revealed)
    return Conditional(*totals, inputs.scatter(rows.weighted(counted)))


def given_inputs(
    parameters: Parameters, samples: Samples, x_tells_regime: bool, is_smooth: bool, with_x: bool = False
) -> Conditional:
    """For rows in standard units. If the inputs are smooth in time, no density of theirs is assumed."""
    sums = [_sums(parameters, rows, x_tells_regime, is_smooth, with_x) for rows in _runs(parameters, samples)]
    return Conditional(*(sum(field[1:], field[0]) for field in zip(*sums, strict=True)))


def log_conditional(parameters: Parameters, samples: Samples, x_tells_regime: bool, is_smooth: bool) -> Tensor:
    """(M,) the `of_outputs` of that alone, for models without outliers and rows without labels."""
    law, total = parameters.switching, 0 * parameters.noise_var[:, 0, 0]
    for rows in _runs(parameters, samples):
        if is_smooth or not x_tells_regime:
            of_y = profiled(parameters, rows)[0] if is_smooth else output_densities(parameters, rows)
            total += rows.total(law.log_evidence(of_y, rows))
        else:
            of_y, of_x = split_densities(parameters, rows)
            total += rows.total(law.log_evidence(of_y.add_(of_x), rows) - law.log_evidence(of_x, rows))
    return total
