"""Gittins's and Whittle's indices, which come from playing one alternative against a sure value."""
