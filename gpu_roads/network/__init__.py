"""Lines, the steps that form them into a network (Zhang 2006, chapter 5), and the result."""
