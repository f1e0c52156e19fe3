"""The JSON API, the admin routes and the console."""
