"""The records that a run returns, and their stored form."""
