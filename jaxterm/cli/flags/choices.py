"""The names that flags take. A test holds them to the library's, which need JAX to import."""

TRANSITIONS = ("exact", "moment-matched", "euler")
ERRORS = ("independent", "persistent", "persistent_by_group")
TAILS = ("normal", "student")
VOLATILITIES = ("constant", "moving")
METHODS = ("transport", "pmmh", "single-move", "blocked", "near-unit-root", "euler-augmentation")
POINT_METHODS = ("qml", "mle")
CASES = ("sampler-study", "study", "particle-study", "few-chains", "many-chains", "kalman")
