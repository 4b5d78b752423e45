"""One module for each kind of command. Heavy imports wait until a command runs."""
