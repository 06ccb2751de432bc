"""What workers report and what is stored, with the formats in which it travels."""
