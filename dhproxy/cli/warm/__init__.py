"""`dhproxy warm`: reading lists of URLs and sitemaps, and asking a proxy for their pages."""
