"""A module for each way of choosing a step."""
