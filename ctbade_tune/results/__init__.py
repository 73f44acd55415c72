"""A study's result, what it recommends, and its reports."""
