"""Figures, `StudyResult` and the HTML report."""
