"""One function for each thing a user does; the command, job files and estimators all call these."""
