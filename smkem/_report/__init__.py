"""The analysis behind ``smkem analyze``, with its report and tables."""
