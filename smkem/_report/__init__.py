"""Files in, files out: readers for users' data, and the report and tables of an analysis."""
