"""The two errors that users catch."""


class StudyError(ValueError):
    """A definition, an option or an input file is wrong."""


class ReliabilityError(RuntimeError):
    """An analysis cannot give a right answer."""
