"""Maximum likelihood in PyTorch: Θ and D given labels, and EM when the labels are unknown."""

from jlm.refinement._joint import JointFit, joint_ml

__all__ = ["JointFit", "joint_ml"]
