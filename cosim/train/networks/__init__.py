"""The trainable networks, and their curves as tables."""
