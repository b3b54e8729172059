"""A network written as hoc."""
