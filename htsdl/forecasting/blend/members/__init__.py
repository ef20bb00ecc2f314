"""Forecasters of what is left once effects and seasons are divided out."""
