"""What lies behind a probability: the members and the inputs that cause it."""
