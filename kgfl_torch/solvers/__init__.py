"""Ways to minimise the residual."""
