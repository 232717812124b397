"""The parts of proximal Newton: a working set, its Hessian, and the model that they make."""
