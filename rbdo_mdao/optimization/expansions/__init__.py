"""The optimization on expansions at the design points."""
