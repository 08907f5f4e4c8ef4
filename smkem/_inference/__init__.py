"""Intervals, bands and diagnostics of a given fit."""
