"""Users' tables, in text and in workbooks."""
