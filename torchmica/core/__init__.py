"""The C++ twins of the operators, built at install, and their binding."""
