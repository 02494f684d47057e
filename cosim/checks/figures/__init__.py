"""What is measured from a run, for the checks and for the report. Nothing here passes or fails."""
