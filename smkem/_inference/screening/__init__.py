"""What is wrong with a recording, found before any model is fitted: one file a fault."""
