"""Batch EM for gaps, factor analysis and mixtures."""
