"""The likeliest labels of rows, and their expected true values."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from jlm._tensors import best_of, join
from jlm.data import Samples
from jlm.models._densities import Mixed
from jlm.models._inference import Span, spans
from jlm.models._parameters import Parameters
from jlm.models._smooth_inputs import are_smooth, profiled


class Decoded(NamedTuple):
    labels: Tensor  # (M, N), -1 for a gross error
    values: Tensor  # (M, N, Nd) expected true inputs, or (M, N, P) with the true outputs after them


def _true_values(parameters: Parameters, span: Span, out: Tensor) -> Tensor | None:
    """Write the span's (M, n, Nd or P) expected values to `out`. Returns which rows are gross errors, if any can be."""
    resp, width = parameters.switching.infer(span.log_emission, span.rows).resp, out.shape[2]
    ordinary = span.of_inliers(resp)
    for run, density in span.pieces():
        means = density.expected_inputs()
        if width > span.rows.n_inputs:
            offset = 0.0 if parameters.intercept is None else parameters.intercept
            means = torch.cat([means, parameters.coef @ means + offset], 2)
        mean = means.mul_(ordinary[:, :, None, run]).sum(1)
        if span.inlier is not None:
            gross = (resp[..., run] - ordinary[..., run]).sum(1, keepdim=True)
            mean += gross * parameters.outliers.true_values(span.rows.rows(run))[:, :width]
        out[:, run] = mean.mT
    return None if span.inlier is None else ordinary.sum(1) < 0.5


def _evidence_of_regimes(parameters: Parameters, span: Span, standardized: bool) -> Tensor:
    """(M, K, n) the emissions, unless smooth inputs would make a chain switch where the regime does not."""
    rows = span.rows
    if parameters.inputs.depends_on_regime or not (smooth := are_smooth(parameters, rows)).any():
        return span.log_emission
    taken = (
        smooth[:, None, None] if rows.missing is None else smooth[:, None, None] & ~rows.missing.any(1, keepdim=True)
    )
    return torch.where(taken, profiled(parameters, rows, standardized)[0], span.log_emission)


def decode(parameters: Parameters, samples: Samples, outputs: bool = False, standardized: bool = False) -> Decoded:
    n_members, _, n_outputs, n_inputs = parameters.coef.shape
    labels = samples.z.new_empty(n_members, samples.n_rows, dtype=torch.int64)
    values = samples.z.new_empty(n_members, samples.n_rows, n_inputs + n_outputs * outputs)
    done = 0
    for span in spans(parameters, samples, standardized):
        here = slice(done, done + span.rows.n_rows)
        gross = _true_values(parameters, span, values[:, here])
        found = parameters.switching.decode(_evidence_of_regimes(parameters, span, standardized), span.rows)
        if gross is not None:
            found = found.masked_fill(gross, -1)
        if span.rows is samples:  # A copy of a long sequence's labels would raise the peak of memory.
            return Decoded(found, values)
        labels[:, here], done = found, here.stop
    return Decoded(labels, values)


def decide(parameters: Parameters, samples: Samples, standardized: bool = False) -> Tensor:
    """(M, N) the likeliest of the inputs' components, whichever the regime."""
    found = []
    for span in spans(parameters, samples, standardized):
        resp = parameters.switching.infer(span.log_emission, span.rows).resp
        for run, density in span.pieces():
            assert isinstance(density, Mixed)
            found.append(best_of(density.share_out(resp[..., run]).unflatten(1, (resp.shape[1], -1)).sum(1), 1))
    return join(found, 1)


def switch_probabilities(parameters: Parameters, samples: Samples) -> Tensor:
    """(M, N) that a row's regime differs from that of the row before, in the same sequence."""
    law = parameters.switching
    evidence = join([_evidence_of_regimes(parameters, span, False) for span in spans(parameters, samples)], 2)
    stays = law.stay_probabilities(evidence, samples)
    return pad(1 - stays, (1, 0)).clamp_(min=0.0).masked_fill_(samples.first, 0.0)
