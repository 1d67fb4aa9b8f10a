"""A released import path."""

from drss_dl.svm.voting import VotingLayer

__all__ = ["VotingLayer"]
