"""What pcdl raises and warns about when the cause lies with its input."""


class PcdlError(ValueError):
    """A fault that the user can mend. The message names the cause; commands print it alone."""


class PcdlWarning(UserWarning):
    """Something went on, but not as the user may assume."""
