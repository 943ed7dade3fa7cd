"""How a run changes with time: the band's terms, each channel's own parts, and their errors."""
