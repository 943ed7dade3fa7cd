"""From measurements to a solution: options, assumptions, drift, starts and flags."""
