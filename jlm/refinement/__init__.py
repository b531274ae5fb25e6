"""Maximum likelihood in PyTorch: Θ and D given labels, and EM when the labels are unknown."""

from jlm.refinement._em import EM, converge, maximize
from jlm.refinement._hard import HardLabels
from jlm.refinement._joint import JointFit, joint_ml
from jlm.refinement._optima import Optima, Optimizer, Referee, Stop, StoppingRule, signatures, tie_margin
from jlm.refinement._steps import e_step, em_step

__all__ = [
    "EM",
    "HardLabels",
    "JointFit",
    "Optima",
    "Optimizer",
    "Referee",
    "Stop",
    "StoppingRule",
    "converge",
    "e_step",
    "em_step",
    "joint_ml",
    "maximize",
    "signatures",
    "tie_margin",
]
