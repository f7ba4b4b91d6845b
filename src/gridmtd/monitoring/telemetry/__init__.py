"""Faults of the telemetry itself: lost, frozen and late terminal units, and gaps in time."""
