"""Readers, preparation and synthetic sets."""
