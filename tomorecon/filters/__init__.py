"""Small filters and measurements on sinograms and views. They know nothing of scans."""
