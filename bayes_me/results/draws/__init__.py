"""A fit's answers as labelled draws, which are joint across rows: what ``summary=False`` gives."""
