"""A released import path."""

from drss_dl.integrations.loops.voting import VotingLayer

__all__ = ["VotingLayer"]
