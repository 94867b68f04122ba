"""`prepare`: a specification and a DataFrame become checked arrays."""
