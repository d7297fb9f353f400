"""Worker processes, and how the driver schedules shards and load runs on them."""
