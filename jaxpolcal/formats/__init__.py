"""Files to plain records and back. Every header quirk ends here."""
