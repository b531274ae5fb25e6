"""First labels: SCS, and starts for the cases that SCS cannot serve."""

from jlm.initializers._identifiability import Identifiability, check_identifiability

__all__ = ["Identifiability", "check_identifiability"]
