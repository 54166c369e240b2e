"""The exception and warnings that jaxterm raises."""


class InputError(ValueError):
    """A mistake in what the user passed. The message names the value and the remedy."""


class JaxtermWarning(UserWarning):
    """Base class of jaxterm's warnings."""


class ConvergenceWarning(JaxtermWarning):
    """An estimator ran to its end, but its result should not be trusted."""


class ApproximationWarning(JaxtermWarning):
    """An approximation is poor for this model and data."""


class DataWarning(JaxtermWarning):
    """The data were converted, or sit badly with the model."""


class IdentificationWarning(JaxtermWarning):
    """The data say little about some parameter, so its estimate rests on other things."""
