"""The fast paths: from bytes in a file to cells, on the calling thread and into reused buffers."""
