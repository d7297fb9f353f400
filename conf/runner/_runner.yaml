# What every built-in runner has.
partitioner: ${partitioner}
retries: 2            # more tries for a task that crashes, or whose worker dies
give_up_s: 60         # how long a worker may be frozen or out of reach before its work is handed on
