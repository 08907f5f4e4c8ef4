"""What the base classes of statsmodels demand: each inherited method is right, or refuses."""
