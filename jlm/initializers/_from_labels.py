"""From first labels to first parameters."""

from torch import Tensor
from torch.nn.functional import pad

from jlm.data import StandardizedData
from jlm.initializers._least_squares import Subspaces, fit_subspaces, label_scatter
from jlm.models import LabelStatistics, ModelFamily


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
    subspaces = subspaces or fit_subspaces(data, scatter)
    to_terms = pad(subspaces.to_inputs, (0, 0, 0, 1))
    to_terms[..., -1, -1] = 1.0
    moments = (to_terms @ scatter @ to_terms.mT).view(-1, n_regimes, n_inputs + 1, n_inputs + 1)
    counts, unit = moments[..., -1, -1], data.row_unit.repeat_interleave(labels.shape[1], 0)
    labelled = LabelStatistics(
        data,
        labels.flatten(0, 1),
        counts,
        subspaces.maps.reshape(len(counts), *family.regimes.shape),
        subspaces.residual_sums(scatter).view(-1, n_regimes) / unit,
        n_outputs * (counts / unit - data.n_terms).clamp(min=0.0),
        # One average row keeps a small regime from starting with a singular input covariance.
        moments + moments.sum(1, keepdim=True) * (unit / counts.sum(1, keepdim=True))[..., None, None],
    )
    return family.join(part.initial(labelled) for part in family.parts)
