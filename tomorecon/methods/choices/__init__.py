"""What is chosen once for all slices, from a sample of the data. `order.py` lists the choices."""
