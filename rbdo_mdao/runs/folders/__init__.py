"""The folder of a run: claiming, resuming and reusing it, and its diagram."""
