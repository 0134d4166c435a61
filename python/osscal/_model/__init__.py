"""The tests set against the simulator: the terms of their errors, and all algebra over them."""
