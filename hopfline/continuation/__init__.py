"""The continuation method: problem, corrector, stepper and event location."""
