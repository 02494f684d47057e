"""Typed records of what was found. Their JSON is what is saved."""
