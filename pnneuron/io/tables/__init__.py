"""Users' tables, in text and in workbooks."""

from pnneuron.io.tables.reader import MissingColumnError, read_table
from pnneuron.io.tables.table import MISSING, NUMBER, Table, column_key

__all__ = ["MISSING", "NUMBER", "MissingColumnError", "Table", "column_key", "read_table"]
