"""Searching for a criterion's optimum: concentrating out β and σ², and climbing in θ."""
