"""What a solve keeps: all of it in a plain call, and fixed shapes in a traced one."""
