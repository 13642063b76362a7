"""DICOM projections: one file of many frames, or a series of files."""
