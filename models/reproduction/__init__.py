"""What the three studies share. ``bayes-me reproduce`` runs them."""
