"""From a user's declarations to runs of the model, each cached, counted and stored."""
