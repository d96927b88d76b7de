"""Beliefs about the alternatives' means, and helpers that build a prior covariance."""

from rs_gym.beliefs.covariance import covariance_from_features, covariance_from_positions

__all__ = ["covariance_from_features", "covariance_from_positions"]
