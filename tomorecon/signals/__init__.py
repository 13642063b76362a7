"""Arrays, and small filters and measurements on sinograms. They know nothing of scans."""
