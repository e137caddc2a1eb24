"""Training the accurate detector's head: `features` caches the frozen encoder's output, and `fit` learns from it."""
