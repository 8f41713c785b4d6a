"""One belief over all outputs, one kind of criterion on it, and one maximizer of a criterion."""
