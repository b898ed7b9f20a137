"""Makes two of the requests that a service's tests send race, on a copy of its SQLite database."""
