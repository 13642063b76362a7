"""The napari plugin: a reader and a dock widget. napari finds both through `napari.yaml`."""

from importlib.util import find_spec

if find_spec("napari") is None:
    raise ModuleNotFoundError("The plugin needs napari. Install tomorecon with its extra: pip install '.[napari]'")
