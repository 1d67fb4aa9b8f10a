"""Development tools: the site's generated pages, and mutation testing."""
