"""What listens on HTTP, and the page."""
