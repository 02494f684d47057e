"""The search for a Zames-Falb multiplier. Nothing here is a proof until cosim.verify has confirmed it."""
