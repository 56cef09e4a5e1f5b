"""The verbs. Each has a file, or a folder if it has parts."""
