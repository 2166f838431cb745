"""The rules of manufacture that users give. Each says which cells it ties, or which bear which."""
