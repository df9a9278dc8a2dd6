"""The domain file, and the forwarding tables that follow from it and from the routes."""
