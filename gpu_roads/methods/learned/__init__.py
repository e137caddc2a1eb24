"""The learned detector, and `vectorize`, which traces the probabilities or masks of any other model."""
