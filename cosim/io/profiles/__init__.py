"""Reading profiles: tables of load or wind over time."""
