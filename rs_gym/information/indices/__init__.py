"""Indices from one alternative's own problem against a sure value: Gittins's and Whittle's."""
