"""Users' graphs."""
