"""Model files, and writing any file so that nothing is lost."""
