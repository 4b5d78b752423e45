"""Keeping some rows or cells from a fit, to judge it by."""
