"""How a run changes with time: drift, steps, the sky's rotation and lags, chosen for the band."""
