"""The devices that cosim adds to ANDES, and its corrections to ANDES's models."""
