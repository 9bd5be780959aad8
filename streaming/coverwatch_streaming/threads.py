"""How many threads a worker gives each kind of work, whatever the number of models and subscriptions.

Together they need fewer connections than the pool has, so one kind of work never waits for another's connections.
"""

# The daemon's scheduled jobs, by executor. Jobs of one kind queue for its threads in order.
JOB_THREADS = {
    "worker": 3,  # one each for supervising, starting deliveries and the heartbeat
    "listening": 1,  # its connection is outside the pool
    "polling": 2,
    "advancing": 4,
    "notifying": 2,
    "watching": 2,
    "guarding": 1,  # its own, since whatever stalls a model can hold up the threads above
    "reporting": 1,
    "diagnosing": 1,
}
DELIVERY_THREADS = 6
HTTP_THREADS = 8
