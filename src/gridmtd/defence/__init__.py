"""The stealthy space, detection, placement, set-points and schedules."""
