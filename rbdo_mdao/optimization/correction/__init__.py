"""From a first-order optimum to one that truly meets its targets."""
