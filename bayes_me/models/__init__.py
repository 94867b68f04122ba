"""The models: each is a checked specification and the layers that it stacks."""
