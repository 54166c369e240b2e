"""Reading yield files and writing results."""
