"""A model's formulas, random draws and Python functions, as functions of tensors."""
