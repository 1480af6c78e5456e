"""The methods that search for a design point."""
