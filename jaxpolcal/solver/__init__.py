"""Least squares in JAX: curvature, Levenberg–Marquardt, compiled programs and devices."""
