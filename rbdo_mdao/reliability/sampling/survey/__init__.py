"""The search for every failure region, band and jump, which comes before sampling."""
