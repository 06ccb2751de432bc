"""Calls the services that users name: scorers, judges and hosted policies. It needs no torch."""
