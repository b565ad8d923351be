"""What a run's files say, before any of it is translated."""
