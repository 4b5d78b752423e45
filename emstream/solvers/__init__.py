"""Solvers: which pass to make next, and what to conclude from it."""
