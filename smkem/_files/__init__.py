"""Read a user's file into series, and say in ``notes`` whatever was inferred or left out.

``files`` chooses the reader. Text and workbooks become ``cells``, in which ``layout`` finds a
``table``; ``roles`` then finds its times, trials and channels. NumPy, ``matlab``, Stata and Arrow
files pass through ``arrays``. ``recordings`` stay MNE's own objects.
"""

from smkem._files.files import read_conditions, read_file
from smkem._files.options import FileData, ReadOptions

__all__ = ["FileData", "ReadOptions", "read_conditions", "read_file"]
