"""From data to a model: what a fit aims at, and the search."""
