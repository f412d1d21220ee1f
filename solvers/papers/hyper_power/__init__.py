"""The hyper-power update, and the tensor product operators that it sharpens."""
