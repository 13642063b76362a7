name: tomorecon
display_name: tomorecon
categories: [Image Processing, IO]
contributions:
  commands:
    - id: tomorecon.read
      title: Open a scan or a reconstructed volume
      python_name: tomorecon.napari.reader:get_reader
    - id: tomorecon.widget
      title: Preview a slice and reconstruct the volume
      python_name: tomorecon.napari.widget:ReconstructionWidget
  readers:
    - command: tomorecon.read
      accepts_directories: true
      filename_patterns: [
        "*.h5", "*.hdf5", "*.hdf", "*.nx", "*.nxs", "*.mat", "*.npy", "*.npz", "*.tif", "*.tiff", "*.zarr",
        "*.mrc", "*.mrcs", "*.st", "*.ali", "*.txrm", "*.xtekct", "*.pca", "*.log", "*.dcm", "*.nrrd",
      ]
  widgets:
    - command: tomorecon.widget
      display_name: Reconstruct
