"""Decoded blocks that are kept in a scratch file, so that a compressed or remote store is read only once."""
