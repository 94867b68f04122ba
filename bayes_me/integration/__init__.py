"""Ways over the latent values: changes of variables, importance sampling and quadrature."""
