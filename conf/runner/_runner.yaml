# What every built-in runner has.
partitioner: ${partitioner}
retries: 2            # more tries for a task that crashes, or whose worker dies
