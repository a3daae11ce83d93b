"""Recording on a private copy of a function, in which names that have no hooks lead to versions that know the tape."""
