"""Which calibrator suits an observation, and the flux scale from a standard candle."""
