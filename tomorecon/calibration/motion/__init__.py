"""A stage that moves between views: noticing jitter and drift, and finding the shifts that --align undoes."""
