"""The generalised linear mixed model, with a modified-Cholesky covariance."""
