"""Active learning: Gaussian processes stand in for the model, and real runs audit them."""
