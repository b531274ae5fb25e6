"""Read columns from text tables, workbooks, and Parquet, NumPy and MATLAB files."""

from .columns import Columns
from .formats import read_columns

__all__ = ["Columns", "read_columns"]
