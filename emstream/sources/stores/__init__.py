"""Containers of named arrays: how one is recognised, searched, and opened as a source."""
