"""Runs one function over many data sets: the batch-last transform, chunks, and the store of traces."""
