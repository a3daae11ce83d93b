"""The parts of the default method: SQP searches, their starts, integer moves and the exploring move."""
