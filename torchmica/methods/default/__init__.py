"""The default method: its settings, its plan of eras, and the stages of the countries and of the searches."""
