"""Beliefs about results that share blocks, or that come from groups of alternatives."""
