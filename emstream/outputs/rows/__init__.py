"""Outputs with an entry for each sample."""
