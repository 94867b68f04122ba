"""The methods of a fit, by topic. Each documents a question, and leaves the work to a module."""
