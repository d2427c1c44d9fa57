"""Intake: every kind of input becomes one `Source`, once."""
