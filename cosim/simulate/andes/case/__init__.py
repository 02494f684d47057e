"""Building an initialised ANDES system from a case file."""
