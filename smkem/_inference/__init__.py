"""Tests, order selection, bands and diagnostics, on top of estimation."""
