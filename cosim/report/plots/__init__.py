"""The plots of the HTML page, and the summary figure."""
