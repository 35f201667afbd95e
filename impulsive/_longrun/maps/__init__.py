"""The maps whose fixed points are sought. Each gives one cycle of a system, differentiably."""
