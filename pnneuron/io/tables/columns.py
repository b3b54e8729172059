"""The former name of `pnneuron.io.tables.table`."""

from pnneuron.io.tables import MISSING, NUMBER, Table, column_key

__all__ = ["MISSING", "NUMBER", "Table", "column_key"]
