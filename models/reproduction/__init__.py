"""What the studies share. ``bayes-me reproduce`` runs them."""
