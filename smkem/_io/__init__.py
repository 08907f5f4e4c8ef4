"""Files: reading what users bring, and storing results."""
