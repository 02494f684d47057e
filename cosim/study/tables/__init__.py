"""A study's tables: units, links, line ratings and published costs."""
