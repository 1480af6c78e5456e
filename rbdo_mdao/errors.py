"""The two errors that users catch, and those that never reach them."""


class StudyError(ValueError):
    """A definition, an option or an input file is wrong.

    It is a `ValueError`, and its message names the cause. The command line exits with 2 on it.
    """


class ReliabilityError(RuntimeError):
    """An analysis cannot give a right answer.

    It is a `RuntimeError`. A search did not converge, a method's formula does not hold, or the
    model crashed. A design that merely misses its targets is no error: the result says so.
    """


class BudgetSpent(Exception):
    """More model points were asked for than the call's budget has left."""


class Declined(Exception):
    """A route cannot give a design; the argument says why. The next one is then taken."""


class RunsPending(Exception):
    """An offline study has come to points that nobody has run yet."""


class ReplayStrayed(Exception):
    """A resumed run asks for new points, though it has not come to all of those that it stored."""
