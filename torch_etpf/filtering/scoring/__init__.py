"""What a run reports of each cycle."""
