"""Files: the user's data, and saved fits."""
