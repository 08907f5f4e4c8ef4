"""A model's value, score and information on a recording: exact, or spectral."""
