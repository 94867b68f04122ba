"""Second-order estimating equations for misclassified ordinal data (Chen, Yi and Wu, 2014)."""
