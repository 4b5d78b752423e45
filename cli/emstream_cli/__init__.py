"""The `emstream` command: it parses and prints, and nothing else."""
