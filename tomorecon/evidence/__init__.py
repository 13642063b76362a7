"""What lets a user check a run by eye: the page of --report, and the sheet of trial centres."""
