"""What the user declared, resolved into flat vectors and scalar limits."""
