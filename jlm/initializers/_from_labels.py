"""From first labels to first parameters."""

from dataclasses import replace

from torch import Tensor
from torch.nn.functional import pad

from jlm.data import SignalSizes, StandardizedData, rough_precisions
from jlm.initializers._least_squares import Subspaces, fit_subspaces, label_scatter
from jlm.models import LabelStatistics, ModelFamily


def _by_precision(data: StandardizedData, power: float) -> StandardizedData:
    """With each row weighed by the precision that its measured outputs would have, where the noise grows."""
    assert data.signal_sizes is not None
    values = data.samples.z[:, :-1] + (data.center / data.scale)[..., None]
    sizes = (values / SignalSizes.of(data.signal_sizes).typical[..., None])[:, data.n_inputs :]
    return replace(data, start_weight=data.full_start_weight * rough_precisions(sizes, power))


def vector_from_labels(
    family: ModelFamily,
    data: StandardizedData,
    labels: Tensor,
    subspaces: Subspaces | None = None,
    scatter: Tensor | None = None,
) -> Tensor:
    """(B·S, n) vectors from (B, S, N) labels, by total least squares unless `subspaces` are given."""
    n_regimes, n_inputs, n_outputs = family.dims
    scatter = label_scatter(data, labels, n_regimes) if scatter is None else scatter
    power = family.growth.first_power
    precise = label_scatter(_by_precision(data, power), labels, n_regimes) if power else scatter
    subspaces = subspaces or fit_subspaces(data, precise)
    to_terms = pad(subspaces.to_inputs, (0, 0, 0, 1))
    to_terms[..., -1, -1] = 1.0
    moments = (to_terms @ scatter @ to_terms.mT).view(-1, n_regimes, n_inputs + 1, n_inputs + 1)
    counts, unit = moments[..., -1, -1], data.row_unit.repeat_interleave(labels.shape[1], 0)
    labelled = LabelStatistics(
        data,
        labels.flatten(0, 1),
        counts,
        subspaces.maps.reshape(len(counts), *family.regimes.shape),
        subspaces.residual_sums(precise).view(-1, n_regimes) / unit,
        n_outputs * (counts / unit - data.n_terms).clamp(min=0.0),
        # One average row keeps a small regime from starting with a singular input covariance.
        moments + moments.sum(1, keepdim=True) * (unit / counts.sum(1, keepdim=True))[..., None, None],
    )
    return family.join(part.initial(labelled) for part in family.parts)
