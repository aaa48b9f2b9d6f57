"""Subtraction-free linear algebra. Knows nothing of queues."""
