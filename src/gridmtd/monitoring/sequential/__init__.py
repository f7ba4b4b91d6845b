"""Sequential detection: evidence that is summed over time into events, for `monitor`."""
