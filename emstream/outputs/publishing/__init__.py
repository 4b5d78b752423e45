"""Claiming an output, and putting it in place whole or not at all."""
