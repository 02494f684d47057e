"""Running an ANDES system with a controller: its session, hooks and observers."""
