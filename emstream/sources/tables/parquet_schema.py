"""What the schema of a Parquet file says of its columns."""

OWN_METADATA = b"emstream"  # the key under which an output lists its labels and attributes
