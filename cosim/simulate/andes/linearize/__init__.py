"""Linearising an ANDES system, and confirming the result against its equations."""
