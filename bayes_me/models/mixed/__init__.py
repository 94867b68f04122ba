"""What `GLMM` and `PoissonAR` share: a linear predictor with normal latent values."""
