"""How PyTensor graphs are evaluated. Internal, and free of any model."""
