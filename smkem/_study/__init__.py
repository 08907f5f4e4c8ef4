"""The questions of a study: whether a link differs between conditions, or between groups."""

from smkem._study.comparison import Comparison
from smkem._study.conditions import compare
from smkem._study.groups import compare_groups, group_spectrum

__all__ = ["Comparison", "compare", "compare_groups", "group_spectrum"]
