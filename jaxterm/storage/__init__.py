"""What is kept on disk: the schema, fits, and the folders of long jobs."""
