"""Averages over models, whose errors include the choice of model."""
