"""What the residuals of a fit say about it."""
