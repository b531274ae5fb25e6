"""Maximum likelihood in PyTorch: Θ and D given labels, and EM when the labels are unknown."""

from jlm.refinement._em import EM, converge, first_vectors, maximize
from jlm.refinement._hard import HardLabels
from jlm.refinement._joint import JointFit, joint_ml
from jlm.refinement._optima import FirstLabels, Optima, Optimizer, Stop, StoppingRule, tie_margin
from jlm.refinement._steps import e_step, em_step

__all__ = [
    "EM",
    "FirstLabels",
    "HardLabels",
    "JointFit",
    "Optima",
    "Optimizer",
    "Stop",
    "StoppingRule",
    "converge",
    "e_step",
    "em_step",
    "first_vectors",
    "joint_ml",
    "maximize",
    "tie_margin",
]
