"""The search for a mixture's start."""
