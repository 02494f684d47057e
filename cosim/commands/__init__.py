"""One module for each command. Each imports its workflow only when it runs, so that --help is quick."""
