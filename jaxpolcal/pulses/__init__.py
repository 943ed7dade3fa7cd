"""What a calibrated pulse says: its polarization, its rotation measure and its arrival time."""
