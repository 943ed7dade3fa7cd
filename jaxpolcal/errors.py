"""The exceptions that jaxpolcal raises on purpose."""


class CalibrationError(Exception):
    """Input that cannot be used. The message names the file or option, and the cause."""


class WrongKind(CalibrationError):
    """A sound file, but not of the kind wanted. In a folder it is passed over."""
