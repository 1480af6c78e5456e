"""The methods that sample."""
