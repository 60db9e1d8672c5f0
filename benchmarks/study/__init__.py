"""Our models beside their peers: the studies behind docs/tasks.md and docs/streaming.md."""
