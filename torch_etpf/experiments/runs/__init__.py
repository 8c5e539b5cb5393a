"""Running a config's jobs, and what they leave in the output folder."""
