"""Stacks of fields: their types, their checks, and how they are spread over devices."""
