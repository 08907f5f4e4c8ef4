"""The systems and estimators of the paper by Nalatore, Rangarajan and Ding."""

from smkem.paper._systems import reference_systems

__all__ = ["reference_systems"]
