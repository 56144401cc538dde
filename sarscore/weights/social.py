"""Links from group membership and from nominations."""
