"""The Poisson autoregression by binomial thinning."""
