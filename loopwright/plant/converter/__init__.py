"""The catalytic SO2 converter of a sulfuric acid plant."""
