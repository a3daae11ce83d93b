"""The paper's six operators, as masked tensor functions."""
