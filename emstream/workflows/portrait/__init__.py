"""What a report shows of some data under a model."""
