"""Arrays in, parameters out."""
