"""The two errors that users catch, and one that never reaches them."""


class StudyError(ValueError):
    """A definition, an option or an input file is wrong."""


class ReliabilityError(RuntimeError):
    """An analysis cannot give a right answer."""


class BudgetSpent(Exception):
    """More model points were asked for than the call's budget has left."""
