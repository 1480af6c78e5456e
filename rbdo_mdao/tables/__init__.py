"""One reader for tables of numbers, however spreadsheets and people save them."""

from rbdo_mdao.tables.reader import read_table
from rbdo_mdao.tables.table import Column, Table

__all__ = ["Column", "Table", "read_table"]
