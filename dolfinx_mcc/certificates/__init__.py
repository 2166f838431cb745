"""A model and its multipliers in the format of `checker`. No bound rests on this."""
