"""Reading a PSS/E raw file."""
