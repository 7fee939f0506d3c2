"""What a person reads: the live view, log lines and the summary. Nothing here is public."""
