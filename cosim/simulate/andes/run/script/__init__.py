"""Following what a script changes in its own system, so that the report is of what really ran."""
