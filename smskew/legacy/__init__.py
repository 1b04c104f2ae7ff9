"""What programs and saved files of releases 0.1 to 0.3 need, and nothing else does."""
