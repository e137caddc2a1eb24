"""Making the learned detector's model. Needs the `train` extra."""
