"""Learned secondary frequency control, from training to evidence."""
