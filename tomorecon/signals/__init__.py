"""Small filters and measurements on sinograms, which know nothing of scans."""
