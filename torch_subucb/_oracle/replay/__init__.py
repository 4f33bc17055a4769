"""Make every call of a closure in one step behave as though it were the first."""
