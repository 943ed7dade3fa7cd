"""The receiver through a campaign: its eras, and what all the nights say of each one."""
