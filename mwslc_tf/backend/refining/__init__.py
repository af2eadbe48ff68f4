"""What the refiner reads: signals that all estimate a speaker's direct path, and features made from them."""
