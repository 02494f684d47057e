"""The units' cost functions, and the generators that published costs belong to."""
