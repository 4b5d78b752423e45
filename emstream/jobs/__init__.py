"""Job files for scheduled batches."""
