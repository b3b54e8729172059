"""From data to a model: targets, the search, and how well the data fix the answer."""
