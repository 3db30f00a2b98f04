"""Files in, the DBA form out. Nothing here solves or prints."""
