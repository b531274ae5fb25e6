"""Read numeric columns from text tables, Excel workbooks, NumPy archives and MATLAB files."""

from .columns import Columns
from .formats import read_columns

__all__ = ["Columns", "read_columns"]
