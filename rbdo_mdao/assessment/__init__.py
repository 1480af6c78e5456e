"""The probabilities at one design: measuring, verifying, and finding their causes."""
