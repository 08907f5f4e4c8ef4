"""The parts of which a model is the sum: one file a kind, and `Structure` to join them."""
