"""The benchmarks' data: how it is generated, how it is stored, and its true spectrum."""
