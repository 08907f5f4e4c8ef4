"""Data sets and their labels in a form that can be stored."""
