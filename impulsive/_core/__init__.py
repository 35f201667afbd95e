"""What a system, a trigger, a solution and a failure are. It imports no other layer."""
