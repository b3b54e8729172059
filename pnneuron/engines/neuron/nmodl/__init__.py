"""Users' NMODL files: in sections, and converted to channels."""
