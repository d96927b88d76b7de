"""The least loss that any policy can have: exactly for small problems, and bounds for others."""
