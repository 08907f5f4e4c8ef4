"""Turn whatever the user brings into checked, labelled trials, once."""

from smkem._data.dataset import Dataset, prepare
from smkem._data.estimable import check_estimable
from smkem._data.inputs import blocks

__all__ = ["Dataset", "blocks", "check_estimable", "prepare"]
