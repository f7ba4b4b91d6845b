"""Where devices go and how they are set: objectives, their searches, and schedules."""
