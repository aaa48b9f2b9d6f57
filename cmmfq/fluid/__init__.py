"""Classic, colored and jump fluid queues."""
