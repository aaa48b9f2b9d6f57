"""Queues of jobs that reduce to colored fluid queues."""
