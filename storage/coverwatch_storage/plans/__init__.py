"""Monitoring plans: their versions, the figures that they are judged on, and the statuses."""
