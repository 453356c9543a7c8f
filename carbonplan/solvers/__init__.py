"""The solver back ends, behind one interface on matrices, and the clock that stops them."""
