"""When a result draws a warning. Set so that under 3% of sound closure ensembles do."""

PRESENT = 4.0
"""In errors: an amplitude that shows a state to be in one member of a joint fit."""

MEASURED_ALONE = 0.03
"""The relative error up to which a member has measured a mass on its own."""
