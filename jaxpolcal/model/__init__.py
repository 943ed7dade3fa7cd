"""The measurement equation, as pure JAX functions of parameter pytrees."""
