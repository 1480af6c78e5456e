"""The one way to call a model: units, batches, derivatives, cache, counts and workers."""
