"""Expected true values, averaged over draws of a model."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from jlm._checks import Floats
from jlm._tensors import CHUNK, slices, to_tensor
from jlm.data import Samples
from jlm.models import Parameters, decode

_MOST_DRAWS = 100  # their mean is then within a tenth of the posterior's deviation


def mean_over_draws(
    models: Callable[[slice], Parameters], n_draws: int, samples: Samples, outputs: bool, standardized: bool = False
) -> Tensor:
    """(N, Nd), or (N, P) with the `outputs`. `models` gives a run of the draws, which are in random order."""
    n_draws = min(n_draws, _MOST_DRAWS)
    runs = slices(n_draws, samples.z.numel(), 4 * CHUNK)
    first, *rest = (decode(models(run), samples, outputs, standardized).values.sum(0) for run in runs)
    return sum(rest, first) / n_draws


def with_draws(mean: Parameters, draws: dict[str, Floats], some: slice) -> Parameters:
    """The models of some draws, which are one mean model in all that the draws do not hold."""
    drawn = {name: to_tensor(values[some], mean.coef.device) for name, values in draws.items()}
    n_draws, noise_var = len(drawn["coef"]), mean.noise_var.repeat(len(drawn["coef"]), 1, 1)
    noise_var[..., : mean.coef.shape[3]], noise_var[..., mean.coef.shape[3] :] = drawn["input_var"], drawn["output_var"]
    return replace(
        mean,
        coef=drawn["coef"],
        intercept=drawn["intercept"][..., None] if "intercept" in drawn else None,
        noise_var=noise_var,
        inputs=mean.inputs.repeated(n_draws),
        switching=mean.switching.repeated(n_draws).with_probabilities(drawn.get("weights", drawn.get("transition"))),
    )
