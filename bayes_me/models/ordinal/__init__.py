"""The ordinal model with misclassification."""
