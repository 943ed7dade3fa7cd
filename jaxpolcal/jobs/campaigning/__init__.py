"""The stages of a campaign: sorting its files, measuring each night, and calibrating it."""
