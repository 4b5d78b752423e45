"""Formats: everything that turns a file, a URL or an array into a matrix of samples by features."""
