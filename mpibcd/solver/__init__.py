"""The synchronous solver: a problem, a direction and a search. Everything here is collective."""
