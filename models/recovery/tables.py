RECOVERY, COVERAGE, RIGHT_MODEL = "recovery", "coverage", "right-model"


def markdown(results): ...
