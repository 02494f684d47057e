"""Running an ANDES system with a controller: its session, the state of a run, and the observers."""
